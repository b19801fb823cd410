"""Productivity rises with nearby jobs, and amenities with nearby residents (supplement 40, 41)."""

import jax.numpy as jnp

from ...numerics.arrays import Vector, safe_log
from .part import Part


class Spillovers(Part):
    """What density does. With nobody in reach a spillover is a factor 1."""

    def log_production_spillover(self, jobs_nearby: Vector) -> Vector:
        """Log A / a, from the density of jobs weighted by travel time (40)."""
        return jnp.where(self.has_firms, self.params.lambda_ * safe_log(jobs_nearby), 0)

    def log_residential_spillover(self, homes_nearby: Vector) -> Vector:
        """Log B / b, from the density of residents weighted by travel time (41)."""
        return jnp.where(self.has_homes, self.params.eta * safe_log(homes_nearby), 0)
