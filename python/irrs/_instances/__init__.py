"""The suite's named instances, and other parameter sets for the generators."""
