"""The interface of a survey method."""
