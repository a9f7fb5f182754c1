"""Simulated devices that speak the framed protocol."""
