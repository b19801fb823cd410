"""The model of the Berlin paper's 2010 draft: efficiency units, and homes chosen before jobs."""

from .equilibrium import counterfactual, solve
from .inversion import invert
from .least_change import estimate

__all__ = ["counterfactual", "estimate", "invert", "solve"]
