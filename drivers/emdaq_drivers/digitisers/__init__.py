"""Drivers of instruments that give samples."""
