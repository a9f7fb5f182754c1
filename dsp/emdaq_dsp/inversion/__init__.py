"""Layered models that explain the soundings of any method that has an adapter."""
