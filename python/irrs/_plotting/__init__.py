"""Figures. Only `dispatch` may be imported eagerly, since the others import matplotlib."""
