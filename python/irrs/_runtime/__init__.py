"""Errors, validation, progress, text, atomic writes, pickles and child processes."""
