"""Difference in differences by distance cell."""
