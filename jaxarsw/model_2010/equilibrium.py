"""From the 2010 model's fundamentals to outcomes (section 2.3)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city import equations as shared
from ..city.assumed import usable_area
from ..city.data import Fundamentals, Located, Shock, location_of
from ..city.equilibrium import MAX_STEPS, _target, shocked_markets
from ..city.markets import Markets
from ..city.params import Params
from ..city.results import Equilibrium, commuting_of, fields_of
from ..city.verdict import Rest, refusal, steps_worth_taking, tipping_between
from ..errors import InputError
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    checked,
    is_traced,
    require_x64,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.limits import TOLERANCE, solver_limits
from ..numerics.roots import Root, constant, find_root
from . import equations
from .markets import Markets2010, Unknowns
from .results import Counterfactual2010, Equilibrium2010, Inversion2010


def counterfactual(
    base: Equilibrium2010,
    shock: Shock | None = None,
    closure: str = "closed",
    *,
    floor_supply_elasticity: Any = 0.0,
    params: Params | None = None,
    population: Any = None,
    utility: Any = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Counterfactual2010:
    """The stable equilibrium of the 2010 model that damped iteration reaches from `base`.

    An "open" city, which is the draft's, keeps its `utility` and a "closed" one its `population`,
    unless a new one is given. New `params` apply with the fundamentals of `base` held fixed.
    """
    if not isinstance(base, Equilibrium2010):
        raise InputError("The 2010 model starts from its own result: pass model_2010.invert(city).")
    shock = Shock() if shock is None else shock
    same_kernels = params is None and shock.travel_time is None
    if shock.travel_time is None:
        minutes = base._minutes(None)
        shock = eqx.tree_at(lambda s: s.travel_time, shock, minutes, is_leaf=lambda x: x is None)
    params = equations.draft_params(base.params if params is None else params)
    # A shock acts on the fundamentals just as in the main model.
    plain = Equilibrium(**fields_of(base))  # type: ignore[arg-type]
    given, minutes = shocked_markets(plain, shock, closure, floor_supply_elasticity, params)
    if population is not None or utility is not None:
        if (population if closure == "open" else utility) is not None:
            raise InputError("A closed city takes a population, and an open one a utility.")
        given = eqx.tree_at(lambda m: m.target, given, _target(population, utility))
    before = {name: getattr(base, name) for name in Equilibrium2010.__dataclass_fields__}
    start = _start_at({name: value for name, value in before.items() if name != "ids"})
    fields, after = _settle(given, minutes, start, base, tolerance, max_steps)
    new = Counterfactual2010(**fields, baseline=Equilibrium2010(**before), closure=closure)
    rest = None
    if isinstance(base, Inversion2010) and _has_spillovers(base.params):
        observed = Shock(travel_time=base.city.travel_time)
        unshocked = as_float64(shocked_markets(plain, observed, closure, floor_supply_elasticity))
        rest = Rest(_markets(*unshocked), unshocked[1], start)
    tested = after if rest or _has_spillovers(params) else None
    tipping = tipping_between(rest, tested, (base, new), base.tipping, same_kernels)
    return dataclasses.replace(new, tipping=tipping)


def solve(
    fundamentals: Fundamentals,
    params: Params | None = None,
    *,
    population: Any = None,
    utility: Any = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Equilibrium2010:
    """The equilibrium of a closed city of a given `population`, or an open one at a `utility`.

    Damped iteration begins with the same access and the same spillover in every block.
    """
    require_x64()
    if any(part is not None for part in commuting_of(fundamentals).values()):
        raise InputError(
            "The 2010 model takes no observed wages or flows. Use fundamentals without them."
        )
    zeros, params = jnp.zeros(fundamentals.size), equations.draft_params(params)
    given = Markets(
        production_fundamentals=fundamentals.production_fundamentals,
        residential_fundamentals=fundamentals.residential_fundamentals,
        floor_space=fundamentals.floor_space,
        reference_price=zeros,
        floor_supply_elasticity=zeros,
        area=usable_area(fundamentals, params),
        params=params,
        target=_target(population, utility),
        is_open=jnp.asarray(population is None),
        wedge=fundamentals.wedge,
    )
    start = Unknowns(zeros, zeros, zeros, jnp.zeros(())).pack()
    minutes = fundamentals.travel_time
    fields, after = _settle(given, minutes, start, fundamentals, tolerance, max_steps)
    result, tested = Equilibrium2010(**fields), after if _has_spillovers(given.params) else None
    return dataclasses.replace(result, tipping=tipping_between(None, tested, (result, result)))


def _has_spillovers(params: Params) -> bool:
    return is_traced(params.lambda_) or float(params.lambda_) > 0


_markets = jax.jit(Markets2010.of)


@jax.jit
def _start_at(base: dict[str, Any]) -> Vector:
    epsilon, income = base["params"].epsilon, base["expected_income"]
    log_access = epsilon * (safe_log(income) - equations.log_expected_income(0 * income, epsilon))
    return Unknowns(
        jnp.where(income > 0, log_access, 0),
        safe_log(base["effective_workers"]) - (epsilon - 1) * safe_log(base["wage"]),
        epsilon * safe_log(safe_divide(base["productivity"], base["production_fundamentals"])),
        epsilon * jnp.log(base["utility"]),
    ).pack()


def _settle(
    given: Markets, minutes: Matrix, start: Vector, blocks: Located, tolerance: float, steps: int
) -> tuple[dict[str, Any], Rest]:
    """Solve for the fields of a result. Outside a trace a failure raises."""
    system = as_float64((given, minutes))
    fields, root, markets = _find(*system, as_float64(start), *solver_limits(tolerance, steps))
    if not is_traced(fields["converged"]) and not fields["converged"]:
        if not np.any(markets.has_homes):
            raise InputError(
                "No block with homes can reach a block with firms, so the city would be empty. "
                "Leave some productivity, amenity and floor space, and travel times between them."
            )
        raise refusal(fields, root.drift, given, blocks.ids, (tolerance, steps), ["lambda_"])
    rest = Rest(markets, system[1], root.point, root.shortcut)
    return fields | location_of(blocks) | {"params": given.params}, rest


@jax.jit
def _find(
    given: Markets, minutes: Matrix, start: Vector, tolerance: Array, max_steps: Array
) -> tuple[dict[str, Any], Root, Markets2010]:
    markets = Markets2010.of(given, minutes)
    commuting, production = markets.kernels(minutes)
    kept = {
        "production_fundamentals": given.production_fundamentals,
        "amenity": given.residential_fundamentals,
    }
    quantities = jnp.stack([*kept.values(), given.floor_space, given.floor_supply_elasticity])
    viable = jnp.any(markets.has_homes)
    valid = viable & given.params.in_range() & jnp.all(quantities >= 0) & jnp.all(given.wedge > 0)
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
        markets.neighbours,
        Markets2010.has_tipped,
    )
    # No market depends on the head count (19), so one product at the end does for it.
    blocks, log_access = root.outputs, Unknowns.unpack(root.point).job_access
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
