"""What simulated instruments share."""
