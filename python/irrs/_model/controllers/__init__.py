"""Finite-state controllers: their rules, their evaluation and their analysis."""
