"""Reads PRISM and DRN files through the core's parsers."""

from irrs._loaders.prism.property_file import read_objective
from irrs._loaders.prism.task import convert_task
from irrs._loaders.prism.text import format_constants, measure_model, read_model

__all__ = ["convert_task", "format_constants", "measure_model", "read_model", "read_objective"]
