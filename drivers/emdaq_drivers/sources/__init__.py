"""Drivers of instruments that send current."""
