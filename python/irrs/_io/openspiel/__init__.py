"""Reads and fills OpenSpiel's policies. OpenSpiel is imported on first use."""
