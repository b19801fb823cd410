"""The model of the Berlin paper's 2010 draft: efficiency units, and homes chosen before jobs."""

from .city.draft.equilibrium import counterfactual, solve
from .city.draft.inversion import invert
from .estimation.least_change import estimate

__all__ = ["counterfactual", "estimate", "invert", "solve"]
