"""The model of the Berlin paper's 2010 version: efficiency units, and homes chosen before jobs."""

from .equilibrium import counterfactual, solve
from .inversion import invert
from .least_change import LeastChange as LeastChange
from .least_change import estimate
from .results import Counterfactual2010 as Counterfactual2010
from .results import Equilibrium2010 as Equilibrium2010
from .results import Inversion2010 as Inversion2010

__all__ = ["counterfactual", "estimate", "invert", "solve"]
