"""Reads strategies and controllers, matches them to a problem, and writes files."""
