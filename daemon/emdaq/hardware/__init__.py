"""Devices on their threads, and the safety gate in front of every source and relay."""
