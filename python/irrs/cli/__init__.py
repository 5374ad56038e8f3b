"""The commands `irrs` and `irrs-bench`."""
