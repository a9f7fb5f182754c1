"""Simulated switches."""
