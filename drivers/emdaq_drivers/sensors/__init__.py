"""Drivers of instruments that give readings at their own pace."""
