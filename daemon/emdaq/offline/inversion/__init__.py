"""Runs the inversion: over files for `emdaq invert`, and beside acquisition on a station."""
