"""What observed commuters say of the decay of commuting, and of their own weight."""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...advice import option, worded
from ...errors import InputError, notice
from ...inputs.limits import solver_limits
from ...numerics.arrays import Matrix, Scalar, Vector, as_float64, is_traced, masked_exp, safe_log
from ...numerics.compiling.programs import program
from ...numerics.kernels.exponential import Form
from ...numerics.kernels.multipliers import Kernel
from ...progress import waiting
from ..padding import Padding
from ..pairs import Pairs, costs_at
from ..params import BORROWED, FITTED, Params
from ..wages import REACH, solve_wages

if TYPE_CHECKING:
    from scipy.sparse import coo_array

FOLDS, _SEED = 5, 0
_FOLD_TOLERANCE = 1e-4  # far below the sampling error of any count
_MOST_STEPS = 5_000
# The search for nu halves or doubles Berlin's at most so many times.
_MOST_DOUBLINGS = 8
_MOST_RESPONDENTS = 1e15
_FEW_PAIRS = 50  # among which round numbers are no sign of a weight


class Trips(NamedTuple):
    """The pairs that have commuters."""

    home: np.ndarray
    work: np.ndarray
    commuters: np.ndarray
    counted: np.ndarray  # people, before any survey weights scaled them up
    minutes: np.ndarray


class _Fit(NamedTuple):
    log_appeal: Vector
    log_omega: Vector
    total_minutes: Array
    converged: Array


def chosen(
    flows: Pairs, minutes: Matrix, params: Params, weight: Scalar | None
) -> tuple[Params, Scalar]:
    """Fit nu if it is borrowed, and then choose the weight if that is None."""
    fits_nu = params.origins.get("nu") == BORROWED
    if not fits_nu and weight is not None:
        return params, weight
    if is_traced((flows, minutes, params.nu)):
        raise InputError(
            "nu and flow_weight cannot be chosen from flows under jit, grad or vmap. Invert the "
            'city once outside, and pass base.params and base.summary()["flow_weight"]. With '
            'types, give each its own from base.summary()["types"].'
        )
    with jax.ensure_compile_time_eval(), waiting("Fitting the commuters"):
        pairs = flows.to_scipy()
        times = np.asarray(costs_at(minutes, pairs.row, pairs.col))
        trips = Trips(pairs.row, pairs.col, pairs.data, respondents(pairs, minutes), times)
        if not (times < REACH / float(params.nu)).all():
            return params, 1.0  # the inversion refuses these flows, and names the pairs
        if fits_nu:
            nu = fitted_nu(trips, minutes, float(params.nu))
            params = params.replace(nu=nu).marked(FITTED, "nu")
        if weight is None:
            weight = cross_validated_weight(trips, minutes, float(params.nu))
    return params, weight


def fitted_nu(trips: Trips, minutes: Matrix, start: float) -> float:
    """Poisson gravity between different zones: the model's mean commute is then the observed one.

    Those who stay are left out, since a zone's time to itself is seldom measured.
    """
    from scipy.optimize import brentq  # slow to import

    away = Trips(*(column[trips.home != trips.work] for column in trips))
    stating = worded(python="Params(nu=0.07)", command="--set nu=0.07")
    unknown = InputError(
        "The flows do not say how commuting falls with travel time: there are too few zones or "
        f"trips between them, or longer trips are no rarer. State nu, as in {stating}."
    )

    @cache
    def excess(nu: float) -> float:
        fit = _fitted(away, minutes, nu, 1e-9, stayers=False)
        if not fit.converged:
            raise unknown
        return float(fit.total_minutes - away.commuters @ away.minutes) / away.commuters.sum()

    if not away.commuters.size:
        raise unknown
    factor = 2.0 if excess(start) > 0 else 0.5
    for near in (start * factor**times for times in range(_MOST_DOUBLINGS)):
        far = near * factor
        if excess(near) * excess(far) <= 0:
            break
    else:
        raise unknown
    nu = float(brentq(excess, near, far, rtol=1e-8))
    information = (excess(near) - excess(far)) / (far - near) * away.counted.sum()
    if information * nu**2 < 4:  # nu is within two standard errors of zero
        raise unknown
    notice(f"nu is {nu:.4g}, as fitted to the commuters between different zones.")
    return nu


def cross_validated_weight(trips: Trips, minutes: Matrix, nu: float) -> float:
    """The mix of observed and fitted commuters that best predicts commuters who are held out.

    The model is fitted again without each fold, or it would have seen the people whom it predicts.
    """

    def predicted(commuters: np.ndarray) -> np.ndarray:
        fit = _fitted(trips._replace(commuters=commuters), minutes, nu, _FOLD_TOLERANCE)
        if not fit.converged:
            raise InputError(
                "The model cannot be fitted to a sample of these commuters, so their weight cannot "
                f"be chosen. Give {option('flow_weight')} a number from 0 to 1."
            )
        return np.exp(fit.log_appeal[trips.home] + fit.log_omega[trips.work] - nu * trips.minutes)

    counts = left = trips.counted
    rng, scored = np.random.default_rng(_SEED), []
    for fold in range(FOLDS):
        held = rng.binomial(left, 1 / (FOLDS - fold))
        left, kept = left - held, (counts - held) * trips.commuters / counts
        # No weight can predict a commuter whose home or workplace is otherwise empty.
        at_home, at_work = (np.bincount(end, kept)[end] for end in (trips.home, trips.work))
        at = np.flatnonzero((held > 0) & (at_home * at_work > 0))
        if at.size:
            scored.append([(trips.commuters - kept)[at], kept[at], predicted(kept)[at]])
    if not scored:
        raise InputError(
            f"There are too few commuters to cross-validate. Give {option('flow_weight')} a number."
        )
    weight = most_likely_weight(*np.concatenate(scored, axis=1))
    notice(
        f"Cross-validation over {counts.sum():,} commuters gives the observed flows a weight of "
        f"{weight:.3g}, and the fitted ones the rest."
    )
    return weight


def respondents(pairs: "coo_array", minutes: Matrix) -> np.ndarray:
    """About how many people were counted on each pair, if flows are survey weights or shares.

    The more pairs have nobody, the more of the others have one person, whose weight is the unit.
    """
    flows, unit = pairs.data, min(1.0, pairs.data.min())
    is_whole = not (flows % 1).any()
    if not (is_whole and (flows.min() == 1 or len(flows) < _FEW_PAIRS)):
        homes, jobs = (1.0 * (pairs.sum(axis=axis) > 0) for axis in (1, 0))
        empty = 1 - len(flows) / (homes @ np.asarray(_within_reach(minutes, jobs)))
        are_counts = is_whole and empty < 0.5 and (flows % flows.min()).any()
        if empty > 0 and not are_counts:
            unit = np.quantile(flows, empty / 2)
    # Rounding down a little splits fewer heavy respondents in two.
    people = flows / max(unit, flows.sum() / _MOST_RESPONDENTS) + 0.4
    return np.maximum(people, 1).astype(np.int64)


@program
def _within_reach(minutes: Matrix, jobs: Vector) -> Vector:
    return Kernel(minutes, jnp.zeros(())).dot(jobs)


def most_likely_weight(held: np.ndarray, observed: np.ndarray, fitted: np.ndarray) -> float:
    """The w that maximises the sum of held * log(w observed + (1 − w) fitted), which is concave."""
    from scipy.optimize import brentq  # slow to import

    def slope(weight: float) -> float:
        mix = weight * observed + (1 - weight) * fitted
        return float(held @ ((observed - fitted) / np.maximum(mix, 1e-200)))

    if slope(0) <= 0:
        return 0.0
    return 1.0 if slope(1) >= 0 else float(brentq(slope, 0, 1, xtol=1e-9, maxiter=500))


def _fitted(
    trips: Trips, minutes: Matrix, nu: float, tolerance: float, stayers: bool = True
) -> _Fit:
    """The gravity model that has the same sums by home and by workplace as these trips."""
    padding = Padding.of(minutes)
    sums = (np.bincount(end, trips.commuters, padding.padded) for end in (trips.work, trips.home))
    given = as_float64((*sums, padding.minutes(minutes), nu))
    fit = _fit(*given, *solver_limits(tolerance, _MOST_STEPS), stayers=stayers)
    return jax.tree.map(np.asarray, fit)


@program(static_argnames="stayers")
def _fit(
    workers: Vector,
    residents: Vector,
    minutes: Matrix,
    nu: Array,
    tolerance: Array,
    max_steps: Array,
    stayers: bool,
) -> _Fit:
    kernel, timed = (Kernel(minutes, nu, Form(power, stayers)) for power in (0, 1))
    wages = solve_wages(workers, residents, kernel, tolerance, max_steps)
    log_appeal = safe_log(residents) - wages.log_access
    omega = masked_exp(wages.log_omega, workers > 0)
    total = masked_exp(log_appeal, residents > 0) @ timed.dot(omega)
    return _Fit(log_appeal, wages.log_omega, total, wages.root.converged)
