"""A Monte Carlo exercise on the design of a user's own study."""
