"""Quantitative spatial economics on JAX."""

from .city.data import City, Fundamentals, Shock
from .city.equilibrium import counterfactual, solve
from .city.inversion import invert
from .city.params import Params
from .errors import ConvergenceError, DataNotice, InputError
