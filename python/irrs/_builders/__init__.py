"""Constructs a `Problem` from nodes, a step function, arrays, a polynomial or other problems."""
