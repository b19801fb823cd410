"""A type of worker, as a user describes it."""

from collections.abc import Mapping

import equinox as eqx
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Scalar
from .minutes import SparseMatrix
from .pairs import Pairs


class WorkerType(eqx.Module):
    """One type of worker, for `invert`. A parameter that it leaves out is that of the city.

    Args:
        flows: Its commuters, in any form that `invert` takes. Give these, or both totals.
        workers: Its workers in each block: an array, or a Series by id.
        residents: Its residents in each block.
        wages: One for each workplace or one for all, in a unit that all types share.
        beta: The share of its spending that is not on floor space.
        epsilon: Its Fréchet shape.
        nu: The decay of its commuting. If the city's is borrowed, it is fitted to the flows.
        taste_for: By the name of a type, how much the log of this type's amenity rises as that
            type's share of a block's residents goes from 0 to 1.

    Raises:
        InputError: If it has neither flows nor both totals, or has both kinds.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(50)
        >>> half = {"workers": city.workers / 2, "residents": city.residents / 2}
        >>> low = arsw.WorkerType(**half, wages=20_000, beta=0.6)
        >>> high = arsw.WorkerType(**half, wages=60_000, beta=0.8)
        >>> params = arsw.Params(substitution=1.5)
        >>> base = arsw.invert(city, params, types={"low": low, "high": high})
        >>> new = arsw.counterfactual(base, arsw.Shock(floor_space=1.1))
        >>> bool(new.types["low"].ratio("utility") > new.types["high"].ratio("utility"))
        True
    """

    flows: ArrayLike | pd.DataFrame | SparseMatrix | Pairs | None = None
    workers: ArrayLike | pd.Series | None = None
    residents: ArrayLike | pd.Series | None = None
    wages: ArrayLike | pd.Series | None = None
    beta: Scalar | None = None
    epsilon: Scalar | None = None
    nu: Scalar | None = None
    taste_for: Mapping[str, Scalar] | None = None

    def __check_init__(self) -> None:
        totals = [each is not None for each in (self.workers, self.residents)]
        if any(totals) if self.flows is not None else not all(totals):
            raise InputError("A type of worker needs either flows, or both workers and residents.")
