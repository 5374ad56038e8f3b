"""The classes that the solvers return."""
