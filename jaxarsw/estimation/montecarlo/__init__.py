"""Simulate a division many times, and estimate the parameters from each (supplement A.7)."""
