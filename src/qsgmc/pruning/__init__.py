"""Pruning a user's model."""
