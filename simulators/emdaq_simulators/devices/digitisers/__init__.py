"""Simulated digitisers."""
