"""Drivers of relay boxes."""
