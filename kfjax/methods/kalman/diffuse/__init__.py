"""A start of which nothing is known."""
