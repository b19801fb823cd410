"""Wald and distance tests of restrictions on the free parameters."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ....advice import worded
from ....city.estimable import IN_LOGS, estimable_name, to_point, to_values
from ....city.params import Params
from ....errors import ConvergenceError, InputError
from ....numerics.arrays import is_number
from .sandwich import linearise
from .variance import Test

if TYPE_CHECKING:
    from .evidence import Evidence

Restriction = Mapping[str, float] | Callable[[Params], ArrayLike]
_STEP = 1e-6
# Missing a restriction by one standard error costs the square of this, in units of the test.
_PENALTY = 1e3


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
        if (unknown := used & ~np.isfinite(of_point.diagonal())).any():
            name = self.free[unknown.argmax()]
            raise InputError(f"The data do not identify {name}, so it cannot be tested this way.")
        return self.slopes[:, used] @ of_point[np.ix_(used, used)] @ self.slopes[:, used].T

    def _equal(self, given: Any, in_logs: bool) -> Callable[[Params], ArrayLike]:
        values = checked_values(given, self.free, "a function of Params")

        def gap(name: str, found: float) -> float:
            wanted = values[name]
            return math.log(found / wanted) if in_logs and name in IN_LOGS else found - wanted

        return lambda params: [gap(name, float(getattr(params, name))) for name in values]


def checked_values(given: Any, free: tuple[str, ...], other: str) -> dict[str, float]:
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


def distance_test(gaps: Gaps, evidence: "Evidence", covariance: np.ndarray) -> Test:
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
    values = np.sum((evidence.anderson_rubin.moments(others)[:, :size] @ scaled.T) ** 2, axis=1)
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
