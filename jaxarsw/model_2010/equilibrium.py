"""From the 2010 model's fundamentals to outcomes (section 2.3)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..city import equations as shared
from ..city.data import Fundamentals, Shock
from ..city.markets import Markets
from ..city.params import Params
from ..city.results import commuting_of
from ..city.solving import MAX_STEPS, Change, CityModel, markets_of
from ..city.verdict import steps_worth_taking
from ..errors import InputError
from ..inputs.limits import TOLERANCE
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Matrix,
    Scalar,
    checked,
    is_traced,
    require_x64,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from ..numerics.kernels.multipliers import Multiplier
from ..numerics.roots import Root, constant, find_root
from ..numerics.unknowns import Unknowns
from . import equations
from .markets import Markets2010, unknowns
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
    change = Change(shock, closure, floor_supply_elasticity, params, population, utility)
    return _MODEL.change(base, change, (tolerance, max_steps))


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
    if any(part is not None for part in commuting_of(fundamentals).values()):
        raise InputError(
            "The 2010 model takes no observed wages or flows, and no added variants. "
            "Use fundamentals without them."
        )
    given = markets_of(fundamentals, equations.params_2010(params), population, utility)
    zeros = jnp.zeros(fundamentals.size)
    start = unknowns(zeros, zeros, zeros, jnp.zeros(()))
    return _MODEL.solve(given, fundamentals, start, population is None, (tolerance, max_steps))


def _may_be_unstable(params: Params, is_open: bool) -> bool:
    return is_traced(params.lambda_) or float(params.lambda_) > 0


def _start_at(base: Equilibrium2010) -> Unknowns:
    # Without the ids, so that all cities of one size share a compilation.
    names = Equilibrium2010.__dataclass_fields__.keys() - {"ids", "tipping", "origins"}
    return _unknowns({name: getattr(base, name) for name in names})


@program
def _unknowns(base: dict[str, Any]) -> Unknowns:
    epsilon, income = base["params"].epsilon, base["expected_income"]
    log_access = epsilon * (safe_log(income) - equations.log_expected_income(0 * income, epsilon))
    return unknowns(
        jnp.where(income > 0, log_access, 0),
        safe_log(base["effective_workers"]) - (epsilon - 1) * safe_log(base["wage"]),
        epsilon * safe_log(safe_divide(base["productivity"], base["production_fundamentals"])),
        epsilon * jnp.log(base["utility"]),
    )


def _find_inhabited(given: Markets, *arguments: Any) -> tuple[dict[str, Any], Root, Markets2010]:
    fields, root, markets = watched(_find, given, *arguments)
    if (
        not is_traced(fields["converged"])
        and not fields["converged"]
        and not np.any(markets.has_homes)
    ):
        raise InputError(
            "No block with homes can reach a block with firms, so the city would be empty. "
            "Leave some productivity, amenity and floor space, and travel times between them."
        )
    return fields, root, markets


@program
def _find(
    given: Markets,
    minutes: Matrix,
    start: Unknowns,
    tolerance: Array,
    max_steps: Array,
    sketches: Sequence[Multiplier] | None,
) -> tuple[dict[str, Any], Root, Markets2010]:
    markets = Markets2010.of(given, minutes)
    commuting, production = markets.kernels(minutes)
    kept = {
        "production_fundamentals": given.production_fundamentals,
        "amenity": given.residential_fundamentals,
    }
    valid = jnp.any(markets.has_homes) & given.is_valid()
    root = find_root(
        markets,
        [commuting, production],
        start,
        Anderson(
            damping=markets.stable_damping(),
            one_root=given.params.lambda_ <= 0,
            stride=0.5,
            trust=0.1,
        ),
        tolerance,
        jnp.where(valid, steps_worth_taking(given, max_steps), 0),
        sketches,
        Markets2010.has_tipped,
    )
    # No market depends on the head count (19), so one product at the end does for it.
    blocks, log_access = root.outputs, root.point["job_access"]
    omega, log_scale = scaled_exp(
        given.params.epsilon * safe_log(blocks["wage"]), markets.has_firms
    )
    per_access = blocks["residents"] * jnp.exp(
        jnp.where(markets.has_homes, log_scale - log_access, 0)
    )
    levels = blocks | kept | {"workers": shared.labour_supply(commuting, omega, per_access)}
    converged = root.converged & valid
    status = {"converged": converged, "residual": root.residual, "steps": root.steps}
    fields = checked(levels, converged, (given, minutes)) | status
    return fields, *constant((root._replace(outputs=None), markets))


@program
def _conditions(given: Markets, minutes: Matrix) -> Markets2010:
    return Markets2010.of(given, minutes)


_MODEL = CityModel(
    equilibrium=Equilibrium2010,
    counterfactual=Counterfactual2010,
    conditions=_conditions,
    find=_find_inhabited,
    start_at=_start_at,
    may_be_unstable=_may_be_unstable,
    spillovers=("lambda_",),
)
