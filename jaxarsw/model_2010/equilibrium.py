"""From the 2010 model's fundamentals to outcomes (section 2.3)."""

import contextlib
from collections.abc import Iterator
from typing import cast

from numpy.typing import ArrayLike

from ..city.charges import CHARGES
from ..city.data import Fundamentals, has_additions
from ..city.equilibrium import MAX_STEPS, equilibrium_of, follow
from ..city.params import Params
from ..city.shock import Shock
from ..errors import ConvergenceError, InputError
from ..inputs.limits import TOLERANCE
from ..numerics.arrays import Scalar, as_float64, require_x64
from ..numerics.roots import constant
from . import equations
from .economy import Economy2010
from .results import Counterfactual2010, Equilibrium2010


def counterfactual(
    base: Equilibrium2010,
    shock: Shock | None = None,
    closure: str = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    params: Params | None = None,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Counterfactual2010:
    """The stable equilibrium of the 2010 model that damped iteration reaches from `base`.

    The 2010 paper's city is open.

    Args:
        base: The result of `model_2010.invert`. Any other needs the travel times in `shock`.
        shock: What changes. None changes nothing.
        closure: A "closed" city keeps its population, and an "open" one its utility.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        params: New parameters, which apply with the fundamentals of `base` held fixed.
        population: A closed city's new number of people.
        utility: An open city's new utility, in the unit of `base.utility`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The new equilibrium, whose `ratio` compares it with `base`.

    Raises:
        InputError: If an argument is out of range, or does not fit the blocks.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.model_2010.invert(arsw.synthetic_city(50))
        >>> new = arsw.model_2010.counterfactual(base, arsw.Shock(amenity=1.1))
        >>> round(float(new.ratio("utility")), 6)
        1.1
    """
    if not isinstance(base, Equilibrium2010):
        raise InputError("The 2010 model starts from its own result: pass model_2010.invert(city).")
    params = None if params is None else equations.params_2010(params)
    for name in (*CHARGES, "property_tax", "budget", "variants"):
        if getattr(shock, name, None) is not None:
            raise InputError(
                f"The 2010 model takes no {name}. Use a shock without, or the main model."
            )
    how = floor_supply_elasticity, params, population, utility
    economy = Economy2010.after(base, shock, closure, *how)
    with _unless_empty(economy):
        new = follow(economy, base, closure, params, (tolerance, max_steps))
    return cast(Counterfactual2010, new)


def solve(
    fundamentals: Fundamentals,
    params: Params | None = None,
    *,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Equilibrium2010:
    """The equilibrium of a closed city of a given `population`, or an open one at a `utility`.

    Damped iteration begins with the same access and the same spillover in every block.

    Args:
        fundamentals: What the model takes as given.
        params: The parameters, by default the Berlin paper's.
        population: The number of people in a closed city.
        utility: The expected utility of an open city. Give this or `population`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The stable equilibrium that the iteration reaches.

    Raises:
        InputError: If an argument is out of range, or does not fit the blocks.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.
    """
    require_x64()
    if has_additions(fundamentals):
        raise InputError(
            "The 2010 model takes no observed wages or flows, and no added variants. "
            "Use fundamentals without them."
        )
    economy = Economy2010.of(fundamentals, equations.params_2010(params), population, utility)
    start, is_open = economy.even_start(), population is None
    with _unless_empty(economy):
        found = equilibrium_of(economy, fundamentals, start, is_open, (tolerance, max_steps))
    return cast(Equilibrium2010, found)


@contextlib.contextmanager
def _unless_empty(economy: Economy2010) -> Iterator[None]:
    try:
        yield
    except ConvergenceError:
        if as_float64(constant(economy)).system()[0].has_homes.any():
            raise
        raise InputError(
            "No block with homes can reach a block with firms, so the city would be empty. "
            "Leave some productivity, amenity and floor space, and travel times between them."
        ) from None
