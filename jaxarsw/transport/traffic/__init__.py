"""Roads that fill up: Wardrop's equilibrium, and the routes in use for its derivatives."""
