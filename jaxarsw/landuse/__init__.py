"""Land use and urban expansion, after Coeurdacier, Oswald and Teignier."""

from .economy import Economy, illustration
from .equilibrium import solve
from .estimation import Estimate as Estimate
from .estimation import estimate, loss
from .params import Params
from .regressions import cross_section
from .results import Solution as Solution
from .sensitivity import elasticities, extension
from .values import Values as Values
from .values import land_values

__all__ = [
    "Economy",
    "Params",
    "cross_section",
    "elasticities",
    "estimate",
    "extension",
    "illustration",
    "land_values",
    "loss",
    "solve",
]
