"""What follows a solve of either city model: refuse it with advice, or test it for tipping."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..advice import offers, option
from ..errors import ConvergenceError, notice
from ..numerics.anderson import ROUNDING_FLOOR
from ..numerics.arrays import Matrix, as_float64, is_traced
from ..numerics.compiling.programs import program
from ..numerics.growth import Growth, fastest_growth
from ..numerics.kernels.anchors import Anchors
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.roots import constant
from ..numerics.unknowns import Unknowns
from . import equations
from .checks import Ids, block_names
from .markets import Markets
from .padding import Padding
from .params import Params
from .tipping import Outcomes, Tipping, judge

Tests = Sequence[Growth | None]


class Conditions(Protocol):
    """The equilibrium conditions of a city model."""

    def __call__(self, point: Unknowns, kernels: Sequence[Multiplier], /) -> tuple[Any, Any]: ...

    def kernels(self, travel_time: Matrix) -> Sequence[Kernel]: ...

    def stable_damping(self) -> Array: ...


class Rest(NamedTuple):
    """Conditions at a point where they hold."""

    conditions: Conditions
    travel_time: Matrix
    point: Unknowns
    sketched: tuple[Sequence[Multiplier], Anchors, Array] | None = None


def steps_worth_taking(markets: Markets, max_steps: Array) -> Array:
    """Few in an open city with no stable size, which settles at once or runs away for ever."""
    least = equations.returns_to_population(markets.params, markets.floor_supply_elasticity.min())
    return jnp.where(
        jnp.logical_and(markets.is_open, least > 0), jnp.minimum(max_steps, 100), max_steps
    )


def refusal(
    fields: dict[str, Any],
    gaps: np.ndarray,
    markets: Markets,
    ids: Ids,
    limits: tuple[float, int],
    spillovers: Sequence[str] = ("lambda_", "eta"),
) -> ConvergenceError:
    """The error for a solve that ended with these `gaps`, with advice that fits the case."""
    (tolerance, max_steps), params = limits, markets.params
    returns = equations.returns_to_population(params, markets.floor_supply_elasticity.mean())
    strong = " or ".join(name for name in spillovers if getattr(params, name) > 0)
    if fields["residual"] <= 10 * ROUNDING_FLOOR:
        advice = "Rounding leaves about that much: raise the tolerance."
    elif markets.is_open and returns >= 0:
        advice = (
            f"With these parameters utility rises with population (elasticity {returns:.3g}), so "
            f"an open city has no stable size. Lower {strong} or the elasticity of floor supply, "
            "or close the city."
        )
    elif fields["steps"] >= max_steps:
        advice = "It was still moving when its steps ran out"
        advice += f": raise {option('max_steps')}." if offers("max_steps") else "."
        advice += f" A city near tipping settles slowly, which a lower {strong} cures." * bool(
            strong
        )
    elif strong:
        advice = (
            "Shorter steps do not help. Strong spillovers can leave no stable equilibrium within "
            f"reach: try a smaller shock, or a lower {strong}."
        )
    else:
        advice = (
            "Shorter steps do not help. Check that the shock leaves homes within reach of jobs, "
            "and that its factors and the parameters are of a plausible size."
        )
    return not_converged("The equilibrium", fields, tolerance, gaps, ids, advice)


def may_be_unstable(p: Params, is_open: bool) -> bool:
    """False where spillovers are too weak to feed on themselves, whatever the geography."""
    if is_traced(values := (p.epsilon, p.alpha, p.lambda_, p.eta)):
        return True
    epsilon, alpha, lambda_, eta = map(float, values)
    feedback = (1 + epsilon) * (abs(lambda_) / alpha + abs(eta))
    return feedback >= 1 or (is_open and feedback > 0)


def growths(before: Rest | None, after: Rest | None) -> Tests:
    """Test both equilibria for instability. None is known to be stable."""
    before, after = constant((before, after))
    ends = [rest.point for rest in (before, after) if rest is not None]
    return [None if rest is None else _growth(rest, ends[0], ends[-1]) for rest in (before, after)]


def tipping_between(
    tests: Tests, results: tuple[Any, Any], padding: Padding, inherited: Tipping | None = None
) -> Tipping:
    """Judge both results, and outside a trace give a notice.

    A baseline that no longer has its travel times passes the test of its own solve, `inherited`.
    """
    results = constant(results)
    tipping = padding.trimmed(
        judge(*(padding.blocks(_anonymous(each)) for each in results), *tests)
    )
    if inherited is not None:
        tipping = eqx.tree_at(lambda t: t.unstable_before, tipping, inherited.unstable_after)
    if not is_traced(tipping) and (message := tipping.message(results[1].ids)):
        notice(message)
    return tipping


def _anonymous(result: Any) -> Outcomes:
    """Without ids or a class, so that all results of one size share a compilation."""
    return as_float64(Outcomes(*(getattr(result, name) for name in Outcomes._fields)))


@program
def _growth(rest: Rest, start: Unknowns, end: Unknowns) -> Growth:
    conditions, minutes, point, sketched = rest
    kernels, damping = conditions.kernels(minutes), conditions.stable_damping()
    # If the solve left an unstable point, it did so along the push that is sought.
    hint = jax.tree.map(jnp.subtract, end, start)
    return fastest_growth(conditions, kernels, point, hint, damping, sketched)


def not_converged(
    task: str, result: dict[str, Any], tolerance: float, gaps: Any, ids: Ids, advice: str
) -> ConvergenceError:
    """The error for a failed solve. `gaps` is each block's largest residual."""
    worst = np.argsort(-np.nan_to_num(np.abs(gaps), nan=np.inf), kind="stable")[:5]
    return ConvergenceError(
        f"{task} did not converge: after {int(result['steps']):,} steps the residual is "
        f"{float(result['residual']):.3g}, above the tolerance {tolerance:g}. "
        f"The worst blocks are {block_names(ids, worst)}. {advice}"
    )
