"""Simulated instruments on real sockets and serial lines, in the same folders as their drivers."""
