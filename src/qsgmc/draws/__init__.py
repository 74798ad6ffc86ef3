"""Draws: collecting, storing and using them."""
