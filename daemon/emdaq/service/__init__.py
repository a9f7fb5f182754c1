"""The daemon's life, from its first switching off to its last."""
