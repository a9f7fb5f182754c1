"""The station file, and each system's state machine and commands."""
