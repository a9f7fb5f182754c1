"""Sockets, serial lines, programs, and the protocols that run over them."""
