"""What the tests of an estimate need of its data, and Wald and distance tests of restrictions."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ....advice import worded
from ....city.estimable import IN_LOGS, estimable_name, to_point, to_values
from ....city.params import Params
from ....errors import ConvergenceError, InputError
from ....numerics.arrays import Numeric, as_float64, is_number, on_host, require_x64
from ....numerics.compiling.programs import program
from ....numerics.least_squares import Box
from ...conley import Neighbours
from ..conditions import Conditions, require_main_model
from ..pooled import Pooled, Surface, pool
from ..sample import Sample
from ..search import Steps
from ..sums import QUICK, ObservedCity, sums_at
from .anderson_rubin import AndersonRubin, Pieces, RobustSets
from .paper import noise_at, paper_inference
from .sandwich import Inference, Slopes, corrected_inference, linearise
from .variance import Basis, Noise, Test, Variance, residuals_at, residuals_of, target_covariance

Restriction = Mapping[str, float] | Callable[[Params], ArrayLike]
_STEP = 1e-6
# Missing a restriction by one standard error costs the square of this, in units of the test.
_PENALTY = 1e3


class StudyLayout:
    """What studies with the same blocks and instruments share, whatever their outcomes."""

    def __init__(self, sample: Sample, cutoff: float, clusters: np.ndarray | None = None) -> None:
        # The periods hold copies of the travel times, which an estimate must not keep alive.
        periods = tuple(period.with_minutes(None) for period in sample.periods)
        self.sample, self.cutoff, self.clusters = sample._replace(periods=periods), cutoff, clusters

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.sample.conditions)

    @cached_property
    def variance(self) -> Variance:
        if self.clusters is not None:
            neighbours = Neighbours.clustered(self.clusters)
        elif self.cutoff:
            neighbours = Neighbours.within(self.sample.coordinates, self.cutoff)
        else:
            return self.white
        return Variance(self.basis, self.sample.conditions, neighbours)

    @cached_property
    def white(self) -> Variance:
        conditions = self.sample.conditions
        return Variance(self.basis, conditions, Neighbours.none(conditions.observations))


class Measures(NamedTuple):
    """What a device works out at an estimate. The rest of its inference is small algebra."""

    pooled: Pooled
    residuals: Array
    moments: Array
    jacobian: Array
    paper: Inference | None


def measure(
    surface: Surface, last: Steps, pairs: Numeric | None, used: np.ndarray | None = None
) -> Measures:
    """It runs under `vmap`. Only the paper's procedure has `pairs` of neighbours."""
    pooled, point, paper = pool(surface), last.minima.point, None
    if pairs is not None:
        if used is not None:
            used = np.pad(used, ((0, 0), (0, surface.conditions.size - used.shape[1])))
        paper = paper_inference(pooled, noise_at(surface, pairs, point), point, last.weights, used)
    moments, jacobian = linearise(pooled, point)
    return Measures(pooled, residuals_at(surface, point), moments, jacobian, paper)


class Evidence:
    """`last` is the last step of the search. The tables hold in `box`."""

    def __init__(
        self,
        layout: StudyLayout,
        surface: Surface,
        last: Steps,
        found: Measures,
        box: Box,
        used: np.ndarray | None,
    ) -> None:
        self.layout, self.surface, self.pooled, self.used = layout, surface, found.pooled, used
        self.size = size = layout.sample.conditions.size
        self.point, self.box = np.asarray(last.minima.point), on_host(box)
        self.weights = np.asarray(last.weights)[:, :size]
        self.targets = on_host(surface.conditions.targets)
        self.residuals = np.asarray(found.residuals)[: layout.sample.conditions.observations]
        self.linear = [np.asarray(each)[:size] for each in (found.moments, found.jacobian)]
        self._pieces: dict[float, dict[str, Pieces]] = {}

    @cached_property
    def noise(self) -> Noise:
        known = target_covariance(self.targets, self.size)
        return Noise(self.layout.variance, self.residuals, known)

    @cached_property
    def slopes(self) -> Slopes:
        moments, jacobian = self.linear
        return Slopes.of(moments, jacobian, self.point, self.surface.free, self.used)

    @cached_property
    def inference(self) -> Inference:
        white = Noise(self.layout.white, self.residuals, self.noise.known)
        return corrected_inference(self.slopes, self.weights, self.noise, white, self.surface.free)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In the coordinates of `point`."""
        scales = self.slopes.levels * self.inference.widening
        return np.asarray(self.inference.covariance) / np.outer(scales, scales)

    @cached_property
    def anderson_rubin(self) -> AndersonRubin:
        return AndersonRubin(self.surface, self.pooled, self.noise, self.box)

    @cached_property
    def sets(self) -> RobustSets:
        return RobustSets(self.anderson_rubin, self.point, self.covariance)

    def pieces(self, level: float) -> dict[str, Pieces]:
        if level not in self._pieces:
            self._pieces[level] = self.sets.pieces(level)
        return self._pieces[level]

    def test_of_all(self, params: Params) -> Test:
        """On the exact moments and their variance at `params`. The estimate plays no part."""
        require_x64()
        params = Params.require_one(params.stated())
        require_main_model(params)
        sample = self.layout.sample
        periods = [
            period.with_minutes(as_float64(city.travel_time))
            for period, city in zip(sample.periods, sample.cities, strict=True)
        ]
        moments, residuals = jax.device_get(_exact(periods, sample.conditions, as_float64(params)))
        if not (np.isfinite(moments).all() and np.isfinite(residuals).all()):
            raise ConvergenceError(
                f"The moments have no value at nu = {params.nu:.6g}, so there is no test. Try "
                f"{worded(python='invert(city, params)', command='jaxarsw invert')}, which names "
                "the blocks at fault."
            )
        noise = Noise(self.layout.variance, residuals, self.noise.known)
        gaps = noise.standardising @ self.layout.basis.from_moments @ moments
        return noise.reference(noise.standardising).test(gaps @ gaps)

    def test_of_some(self, values: Mapping[str, float]) -> Test:
        """With the other free parameters wherever the test rejects least."""
        free = self.surface.free
        held, wanted = np.isin(free, list(values)), self.point.copy()
        wanted[held] = to_point(values, [name for name in free if name in values])
        for name, value, *ends in zip(free, wanted, *self.box, strict=True):
            if not ends[0] - 1e-9 <= value <= ends[1] + 1e-9:
                low, high = np.exp(ends) if name in IN_LOGS else ends
                raise InputError(
                    f"{name} was searched from {low:.4g} to {high:.4g} only. To test "
                    f"{values[name]:g}, pass a whole Params, or estimate from that start."
                )
        lowest = self.sets.lowest(held[None], np.clip(wanted, *self.box)[None])
        return self.anderson_rubin.reference.test(float(lowest[0]))


@program(quick=QUICK)
def _exact(
    periods: Sequence[ObservedCity], conditions: Conditions, params: Params
) -> tuple[Array, Array]:
    sums = sums_at(periods, params)
    return conditions.moments(sums, params), residuals_of(conditions, sums, params)


class Gaps:
    """How far a point is from meeting a restriction, near the estimate `params`."""

    def __init__(
        self, restriction: Restriction, params: Params, free: tuple[str, ...], in_logs: bool
    ) -> None:
        self.params = params.stated()  # whose `replace` is three times as quick
        self.free, self.point = free, to_point(params.to_dict(), free)
        self.function = restriction if callable(restriction) else self._equal(restriction, in_logs)
        self.gaps, self.slopes = self(self.point), self.slopes_at(self.point)
        if not self.gaps.size or not np.isfinite([self.gaps, *self.slopes.T]).all():
            raise InputError("The restriction must return finite numbers, which are 0 if it holds.")
        sizes = np.linalg.norm(self.slopes, axis=1, keepdims=True)
        if not sizes.all() or np.linalg.matrix_rank(self.slopes / sizes, 1e-6) < len(self.gaps):
            raise InputError(
                f"Each restriction must involve the free parameters ({', '.join(free)}), and none "
                "may follow from the others."
            )

    def __call__(self, point: Any) -> np.ndarray:
        params = self.params.replace(**to_values(point, self.free))
        return np.asarray(self.function(params), float).ravel()

    def slopes_at(self, point: np.ndarray) -> np.ndarray:
        steps = _STEP * np.eye(len(point))
        return np.transpose([self(point + step) - self(point - step) for step in steps]) / 2 / _STEP

    def covariance(self, of_point: np.ndarray) -> np.ndarray:
        used = np.abs(self.slopes).max(axis=0) > 1e-7 * np.abs(self.slopes).max()
        unknown = used & ~np.isfinite(of_point.diagonal())
        if unknown.any():
            name = self.free[unknown.argmax()]
            raise InputError(f"The data do not identify {name}, so it cannot be tested this way.")
        return self.slopes[:, used] @ of_point[np.ix_(used, used)] @ self.slopes[:, used].T

    def _equal(self, given: object, in_logs: bool) -> Callable[[Params], ArrayLike]:
        values = checked_values(given, self.free, "a function of Params")

        def gap(name: str, found: float) -> float:
            wanted = values[name]
            return math.log(found / wanted) if in_logs and name in IN_LOGS else found - wanted

        return lambda params: [gap(name, float(getattr(params, name))) for name in values]


def checked_values(given: object, free: tuple[str, ...], other: str) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'Give values by name, such as {{"lambda_": 0}}, or {other}.')
    values = {estimable_name(name, "The hypothesis"): value for name, value in given.items()}
    for name, value in values.items():
        if name not in free:
            raise InputError(f"{name} was not estimated. Name some of {', '.join(free)}.")
        if not is_number(value) or not (0 if name in IN_LOGS else -math.inf) < value < math.inf:
            kind = "a positive" if name in IN_LOGS else "a finite"
            raise InputError(f"The hypothesis has {name} = {value}, but needs {kind} number.")
    return {name: float(value) for name, value in values.items()}


def wald_test(gaps: Gaps, covariance: np.ndarray) -> Test:
    from scipy.special import chdtrc

    statistic = float(gaps.gaps @ np.linalg.solve(gaps.covariance(covariance), gaps.gaps))
    return Test(statistic, len(gaps.gaps), float(chdtrc(len(gaps.gaps), statistic)))


def distance_test(gaps: Gaps, evidence: Evidence, covariance: np.ndarray) -> Test:
    """The rise in the last step's objective (Newey and West 1987), over the rise due to noise."""
    from scipy import linalg, optimize

    weights, box, point = evidence.weights, evidence.box, evidence.point
    size, variance = weights.shape[1], gaps.covariance(covariance)
    # Near the estimate, the rise is the sum of the squares of these rows times the moments.
    answers = gaps.slopes @ np.linalg.pinv(weights @ evidence.slopes.jacobian, 1e-13)
    rows = np.linalg.qr(answers.T)[0].T @ weights
    to_moments = np.linalg.pinv(evidence.noise.variance.basis.from_moments)
    reference = evidence.noise.reference(rows @ to_moments)
    scaled = weights / math.sqrt(reference.mean)
    in_errors = linalg.inv(linalg.cholesky(variance, lower=True))

    def residuals(at: np.ndarray, penalty: float) -> np.ndarray:
        moments = np.asarray(linearise(evidence.pooled, at)[0])[:size]
        return np.r_[scaled @ moments, penalty * in_errors @ gaps(at)]

    def jacobian(at: np.ndarray, penalty: float) -> np.ndarray:
        slopes = np.asarray(linearise(evidence.pooled, at)[1])[:size]
        return np.vstack([scaled @ slopes, penalty * in_errors @ gaps.slopes_at(at)])

    # From the estimate, and from the best of other decays, once those meet the restriction.
    others = evidence.sets.starts
    back = np.linalg.pinv(gaps.slopes)
    others = np.clip([other - back @ gaps(other) for other in others], *box)
    moments = evidence.anderson_rubin.pooled.moments_at(others)[:, :size]
    values = np.sum((moments @ scaled.T) ** 2, axis=1)
    rises = []
    for at, penalties in ((point, (1, 30, _PENALTY)), (others[np.nanargmin(values)], (_PENALTY,))):
        for penalty in penalties:
            options = {"bounds": tuple(box), "x_scale": "jac", "args": (penalty,), "max_nfev": 200}
            at = optimize.least_squares(residuals, at, jacobian, **options).x
        missed, distance = (np.linalg.norm(in_errors @ gaps(each)) for each in (at, point))
        if missed < 1e-3 * max(1.0, float(distance)):
            rises.append(np.sum(residuals(at, 0) ** 2) - np.sum(residuals(point, 0) ** 2))
    if not rises:
        raise ConvergenceError(
            "No parameters within the bounds, and with nu between about half and twice its start, "
            "were found to meet the restriction. "
            + worded(
                python="Use wald_test, or robust_test with a Params.",
                command="Widen the bounds, or start nearer to it.",
            )
        )
    return reference.test(min(rises) * reference.mean)
