"""The messages, states and names that the daemon and its clients share."""
