"""The public solver functions, which validate arguments and issue warnings about results."""
