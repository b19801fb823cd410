"""Quantitative spatial economics on JAX."""

from ._version import __version__
from .city.data import City, Fundamentals, Shock
from .city.equilibrium import counterfactual, solve
from .city.inversion import invert
from .city.params import Params
from .city.synthetic import synthetic_city
from .errors import ConvergenceError, DataNotice, InputError
from .estimation.estimate import estimate
from .estimation.moments import Moments
from .estimation.study import Episode, Targets
from .io.city import read_city

__all__ = [
    "City",
    "ConvergenceError",
    "DataNotice",
    "Episode",
    "Fundamentals",
    "InputError",
    "Moments",
    "Params",
    "Shock",
    "Targets",
    "__version__",
    "counterfactual",
    "estimate",
    "invert",
    "read_city",
    "solve",
    "synthetic_city",
]
