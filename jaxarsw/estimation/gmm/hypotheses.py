"""An estimate's intervals, and its tests of hypotheses."""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.estimable import IN_LOGS
from ...city.params import Params
from ...errors import InputError
from ...numerics.arrays import is_number
from .inference import restrictions
from .inference.correlogram import Band
from .inference.evidence import Evidence
from .inference.robust_sets import Pieces
from .inference.variance import Test

LEVEL = 0.95


class Hypotheses:
    """The methods that `Estimate` inherits."""

    if TYPE_CHECKING:
        params: Params
        free: tuple[str, ...]
        workings: Any

        @property
        def standard_errors(self) -> dict[str, float]: ...

    @property
    def procedure(self) -> str:
        """Either "corrected", or "paper" as for all estimates of the first release."""
        return str(dict(self.workings.settings).get("procedure", "paper"))

    def intervals(self, level: float = LEVEL) -> pd.DataFrame:
        """The usual confidence intervals, from the standard errors.

        The corrected procedure makes those of positive parameters symmetric in logs.

        Args:
            level: The chance that an interval holds the truth.

        Returns:
            The columns low and high, for each free parameter and for kappa.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        sides, rows = NormalDist().inv_cdf((1 + _checked(level)) / 2) * np.array([-1, 1]), {}
        factors = np.broadcast_to(self.workings.inference.widening, len(self.free))
        widening = dict(zip(self.free, factors, strict=True))
        for name, widened in self.standard_errors.items():
            value, error = float(getattr(self.params, name)), widened / widening.get(name, 1)
            in_logs = self.procedure != "paper" and name in (*IN_LOGS, "kappa")
            with np.errstate(over="ignore"):
                rows[name] = (
                    value * np.exp(sides * error / value) if in_logs else value + sides * error
                )
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="parameter"), ["low", "high"])

    def robust_test(self, params: Params | Mapping[str, float]) -> Test:
        """The Anderson-Rubin test, which is valid however weak the instruments.

        Args:
            params: All the parameters, which are tested on the exact moments. Or some free ones by
                name, which are rejected only if they are at any values of the other free ones.

        Returns:
            The test, with its `statistic`, `degrees_of_freedom` and `p_value`.

        Raises:
            InputError: If the values cannot be used, or the estimate was loaded from a file.
            ConvergenceError: If the model has no solution at `params`.
        """
        evidence = self._evidence("robust_test")
        if isinstance(params, Params):
            return evidence.test_of_all(params)
        return evidence.test_of_some(restrictions.checked_values(params, self.free, "a Params"))

    def robust_intervals(self, level: float = LEVEL) -> pd.DataFrame:
        """The values of each free parameter that `robust_test` does not reject.

        Args:
            level: The least chance that the sets hold all the true values at once.

        Returns:
            By parameter: the set's lowest and highest value (low, high), its shape, and the
            intervals that make it up (pieces). The shape is "bounded", "unbounded" or "empty", and
            may be "in pieces". An end beyond the range searched is infinite, or 0 for a positive
            parameter. An empty set, which means that the moments are rejected, has NaN for both.

        Raises:
            InputError: If `level` is not between 0 and 1, or a saved estimate lacks these sets.
        """
        saved = dict(self.workings.robust_sets) if _checked(level) == LEVEL else {}
        sets = saved or self._evidence(f"robust_intervals({level})").pieces(float(level))
        rows = [_described(pieces, name in IN_LOGS) for name, pieces in sets.items()]
        columns = ["low", "high", "shape", "pieces"]
        return pd.DataFrame(rows, pd.Index(sets, name="parameter"), columns)

    def wald_test(self, restriction: Mapping[str, float] | Callable[[Params], ArrayLike]) -> Test:
        """Wald's test of restrictions, from the covariance alone.

        Args:
            restriction: Values of some free parameters by name, or a function of the parameters
                that returns zeros if the restrictions hold, such as `lambda p: p.delta - p.rho`.

        Returns:
            The test, with its `statistic`, `degrees_of_freedom` and `p_value`.

        Raises:
            InputError: If a restriction is redundant, or not on identified free parameters.
        """
        return restrictions.wald_test(*self._restricted(restriction))

    def distance_test(
        self, restriction: Mapping[str, float] | Callable[[Params], ArrayLike]
    ) -> Test:
        """Test restrictions by how much they raise the objective, once the rest is fitted again.

        Args:
            restriction: As for `wald_test`. How it is written does not matter here.

        Returns:
            The test, with its `statistic`, `degrees_of_freedom` and `p_value`.

        Raises:
            InputError: As for `wald_test`, and if the estimate was loaded from a file.
            ConvergenceError: If no parameters in the range searched meet the restrictions.
        """
        evidence = self._evidence("distance_test")
        gaps, covariance = self._restricted(restriction)
        return restrictions.distance_test(gaps, evidence, covariance)

    def correlogram(self) -> pd.DataFrame:
        """How the residuals of two blocks are correlated, by the distance between them.

        Returns:
            A row for each side and band of distance: its mean distance (metres), the correlation,
            and its standard_error if residuals were independent. It is empty without episodes or
            coordinates, and under the paper's procedure.
        """
        bands = self.workings.diagnosis.correlogram.bands
        return pd.DataFrame(list(bands), columns=list(Band._fields))

    def _evidence(self, purpose: str) -> Evidence:
        if self.workings.evidence is None:
            raise InputError(
                f"A saved estimate keeps no data, which {purpose} needs. Estimate again, or use "
                "intervals or wald_test."
            )
        return self.workings.evidence

    def _restricted(self, restriction: Any) -> tuple[restrictions.Gaps, np.ndarray]:
        """With the covariance in the coordinates of the search."""
        levels = [getattr(self.params, name) if name in IN_LOGS else 1 for name in self.free]
        scales = np.array(levels) * self.workings.inference.widening
        covariance = np.asarray(self.workings.inference.covariance) / np.outer(scales, scales)
        in_logs = self.procedure != "paper"
        return restrictions.Gaps(restriction, self.params, self.free, in_logs), covariance


def _checked(level: Any) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level is {level!r}, but must lie between 0 and 1, as 0.95 does.")
    return float(level)


def _described(pieces: Pieces, is_positive: bool) -> tuple[float, float, str, Pieces]:
    if not pieces:
        return math.nan, math.nan, "empty", pieces
    low, high = pieces[0][0], pieces[-1][1]
    is_open = low == (0 if is_positive else -math.inf) or high == math.inf
    shape = ("unbounded" if is_open else "bounded") + ", in pieces" * (len(pieces) > 1)
    return low, high, shape, pieces
