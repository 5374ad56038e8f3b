"""Constructs a `Problem` from a file."""
