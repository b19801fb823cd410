"""Estimate the city model's parameters by the generalised method of moments."""
