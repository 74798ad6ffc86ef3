"""Small private helpers that several folders use."""
