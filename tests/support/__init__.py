"""Generators of test problems, and reference implementations that do not use irrs's solvers."""
