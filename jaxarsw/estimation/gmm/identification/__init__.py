"""What a user brings to identify the parameters, and the conditions that follow from it."""
