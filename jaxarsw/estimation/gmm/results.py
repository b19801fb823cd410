"""An estimate: its tables, its intervals, and its tests of hypotheses."""

import dataclasses
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, Literal

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ... import display
from ...city.estimable import IN_LOGS
from ...city.params import FITTED, RANGES, STATED, Params
from ...errors import InputError
from ...numerics.arrays import Numeric, is_number
from ...numerics.least_squares import Box
from ...result import Figure, Result, on_demand
from . import printing
from .inference.anderson_rubin import Pieces
from .inference.correlogram import Band
from .inference.diagnosis import Diagnosis, flags_of, identification
from .inference.evidence import (
    Evidence,
    Gaps,
    Restriction,
    checked_values,
    distance_test,
    wald_test,
)
from .inference.sandwich import Inference
from .inference.variance import Test
from .pooled import Pooled
from .search import Steps

LEVEL = 0.95
MEANINGS = {
    "nu": "Commuting decay, per minute",
    "epsilon": "Commuting heterogeneity",
    "kappa": "Commuting cost, per minute",
    "lambda_": "Productivity elasticity",
    "delta": "Productivity decay, per minute",
    "eta": "Residential elasticity",
    "rho": "Residential decay, per minute",
}


class Workings(eqx.Module):
    """What the search leaves behind, from which an estimate's tables and figures are made."""

    inference: Inference
    surface: Pooled | None  # a saved estimate keeps no data
    step: Steps
    box: Box | None  # within which `surface` holds
    observations: int = eqx.field(static=True)
    moments: tuple[tuple[str | float, ...], ...] = eqx.field(static=True)
    settings: tuple[tuple[str, str | float], ...] = eqx.field(static=True)
    diagnosis: Diagnosis = eqx.field(static=True, default=Diagnosis())
    evidence: Evidence | None = eqx.field(static=True, default=None)
    robust_sets: tuple[tuple[str, Pieces], ...] = eqx.field(static=True, default=())  # once saved


class Estimate(Result, eqx.Module):
    """The result of `estimate`. It prints as the table that a paper would publish.

    Attributes:
        params: All the parameters. Those that were not free keep their values from the start.
            They carry any `flags`, so that no solver takes them unless they are `confirmed()`.
        free: The names of those that were estimated.
        converged: Whether the optimiser reached a minimum.
        objective: The GMM objective there, with the weights of the last step.
        workings: What jaxarsw makes the tables and figures from. Its layout may change.
    """

    params: Params
    free: tuple[str, ...] = eqx.field(static=True)
    converged: bool
    objective: float
    workings: Workings

    def with_origins(self, origins: Mapping[str, str]) -> "Estimate":
        """Mark `params` with their origins and flags. This is for jaxarsw, and not for users.

        Args:
            origins: Those of the parameters that were not free.

        Returns:
            The marked estimate.
        """
        params = self.params
        for name, origin in (dict(origins) | dict.fromkeys(self.free, FITTED)).items():
            params = params.marked(origin, name)
        return dataclasses.replace(self, params=params.flagged(self.flags))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the free parameters."""
        return pd.DataFrame(np.asarray(self.workings.inference.covariance), self.free, self.free)

    @property
    def standard_errors(self) -> dict[str, float]:
        """Conley's or clustered standard errors by name, with kappa's. Infinite if unidentified."""
        return self._errors(self.workings.inference.covariance)

    @property
    def white_standard_errors(self) -> dict[str, float]:
        """White's standard errors by name, which allow no correlation between neighbours."""
        return self._errors(self.workings.inference.white_covariance)

    @property
    def weights(self) -> np.ndarray:
        """The weighting matrix of the last step, for `Moments.objective`."""
        return np.asarray(self.workings.step.weights.T @ self.workings.step.weights)

    @property
    def j_test(self) -> Test:
        """Hansen's test that all moments hold: statistic, degrees_of_freedom and p_value."""
        from scipy.special import chdtrc

        statistic = float(self.workings.inference.j_statistic)
        freedom = max(0, int(self.workings.inference.freedom))
        p_value = float(chdtrc(freedom, statistic)) if freedom else math.nan
        return Test(statistic, freedom, p_value)

    @property
    def flags(self) -> dict[str, str]:
        """What is doubtful about each free parameter, if anything."""
        work = self.workings
        doubts = (work.inference, work.step.minima.on_bound, work.diagnosis, self.procedure)
        found = flags_of(self.params, self.free, self.standard_errors, *doubts, self.j_test.p_value)
        return {name: flag for name, flag in found.items() if flag}

    @property
    def warnings(self) -> list[str]:
        """The `flags`, and any other reason to doubt the standard errors, as sentences."""
        lines = [f"The estimate of {name} is {flag}." for name, flag in self.flags.items()]
        if self.workings.inference.repaired:
            lines.append(
                "Conley's covariance had a negative eigenvalue. It was repaired: no combination "
                "of moments is given less variance than White's."
            )
        return [*lines, *self.workings.diagnosis.remarks]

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
            reach = sides * error
            with np.errstate(over="ignore"):
                rows[name] = value * np.exp(reach / value) if in_logs else value + reach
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
        return evidence.test_of_some(checked_values(params, self.free, "a Params"))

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

    def wald_test(self, restriction: Restriction) -> Test:
        """Wald's test of restrictions, from the covariance alone.

        Args:
            restriction: Values of some free parameters by name, or a function of the parameters
                that returns zeros if the restrictions hold, such as `lambda p: p.delta - p.rho`.

        Returns:
            The test, with its `statistic`, `degrees_of_freedom` and `p_value`.

        Raises:
            InputError: If a restriction is redundant, or not on identified free parameters.
        """
        return wald_test(*self._restricted(restriction))

    def distance_test(self, restriction: Restriction) -> Test:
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
        return distance_test(gaps, evidence, covariance)

    def correlogram(self) -> pd.DataFrame:
        """How the residuals of two blocks are correlated, by the distance between them.

        Returns:
            A row for each side and band of distance: its mean distance (metres), the correlation,
            and its standard_error if residuals were independent. It is empty without episodes or
            coordinates, and under the paper's procedure.
        """
        bands = self.workings.diagnosis.correlogram.bands
        return pd.DataFrame(list(bands), columns=list(Band._fields))

    def identification(self) -> pd.DataFrame:
        """How well each free parameter is identified.

        Returns:
            By parameter: its standard error over its size (relative_error), the parameter whose
            estimate is most correlated with it (closest), that correlation, and any flag.
        """
        return identification(self.params, self.standard_errors, self.covariance, self.flags)

    def moments(self) -> pd.DataFrame:
        """The moments at the estimate.

        Returns:
            A row for each moment, with its value and standard error and, for a distance cell, the
            mean residual and its standard error (residual_error).
        """
        columns = ["moment", "episode", "side", "distance", "blocks"]
        table = pd.DataFrame(self.workings.moments, columns=columns).set_index("moment")
        table["value"] = np.asarray(self.workings.inference.moments)
        table["standard_error"] = np.asarray(self.workings.inference.moment_errors)
        cells = table.dropna(subset="distance")
        share = cells["blocks"] / cells.groupby(["episode", "side"])["blocks"].transform("sum")
        return table.assign(
            mean_residual=table["value"] / share, residual_error=table["standard_error"] / share
        )

    def decay_table(self, minutes: ArrayLike = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30)) -> pd.DataFrame:
        """The share of a spillover, and of utility, that is left after so many minutes.

        Args:
            minutes: The travel times to show, one way.

        Returns:
            A row for each time, and the columns production, residential and utility.
        """
        p, minutes = self.params, np.asarray(minutes)
        rates = {"production": p.delta, "residential": p.rho, "utility": p.kappa}
        shares = {name: np.exp(-rate * minutes) for name, rate in rates.items()}
        return pd.DataFrame(shares, pd.Index(minutes, name="minutes"))

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter. Those held fixed have no standard error."""
        errors, white, flags = self.standard_errors, self.white_standard_errors, self.flags
        rows = {
            name: {
                "meaning": meaning,
                "estimate": getattr(self.params, name),
                "standard_error": errors.get(name, math.nan),
                "white_standard_error": white.get(name, math.nan),
                "flag": flags.get(name, "" if name in errors else "fixed"),
            }
            for name, meaning in MEANINGS.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")

    def summary(self) -> dict[str, Any]:
        """Everything but the tables, as plain Python values."""
        return {
            "converged": self.converged,
            "parameters": self.params.to_dict(),
            "parameter_origins": dict.fromkeys(RANGES, STATED) | dict(self.params.origins),
            "free": list(self.free),
            "standard_errors": self.standard_errors,
            "white_standard_errors": self.white_standard_errors,
            "covariance": self.covariance.to_numpy().tolist(),
            "objective": self.objective,
            "j_test": self.j_test._asdict(),
            "moments": len(self.workings.moments),
            "observations": self.workings.observations,
            "flags": self.flags,
            "procedure": self.procedure,
            "targets_without_errors": list(self.workings.diagnosis.assumed),
            "suggested_conley": self.workings.diagnosis.correlogram.suggested_cutoff,
            "covariance_repaired": bool(self.workings.inference.repaired),
        } | dict(self.workings.settings)

    def to_latex(self) -> str:
        """The tables of parameters and of decay, as LaTeX that needs the booktabs package."""
        return printing.latex(self.to_frame(), self._notes(), self.decay_table(), self._compared())

    def plot(
        self, kind: Literal["residuals", "profiles", "contours", "correlogram"] = "residuals"
    ) -> Figure:
        """Draw how the data identify the estimate.

        Args:
            kind: "residuals" by distance cell, their "correlogram" over the distance between
                blocks, or the objective's "profiles" in one parameter or "contours" in two.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If `kind` is unknown, or needs the data, which a saved estimate lacks.
        """
        return on_demand("report.estimates", "figure")(self, kind)

    def __repr__(self) -> str:
        return printing.text(self.to_frame(), self._notes(), self._compared())

    def _repr_html_(self) -> str:
        tables = [self.to_frame().drop(columns="white_standard_error")]
        tables.append(self._compared())
        notes = [note.replace(" in brackets", "") for note in self._notes()]
        parts = (display.table(table) for table in tables if table is not None)
        return display.html("Estimate", *parts, notes=notes)

    def _notes(self) -> list[str]:
        has_episodes = any(isinstance(row[1], str) for row in self.workings.moments)
        return printing.notes(self.summary(), has_episodes) + self.warnings[len(self.flags) :]

    def _compared(self) -> pd.DataFrame | None:
        names = list(self.workings.diagnosis.rivalled)
        if not names:
            return None
        return printing.compared_intervals(self.intervals(), self.robust_intervals(), names)

    def _errors(self, covariance: Numeric) -> dict[str, float]:
        matrix = np.asarray(covariance)
        errors = dict(zip(self.free, np.sqrt(np.abs(np.diag(matrix))).tolist(), strict=True))
        slopes = {
            "nu": 1 / self.params.epsilon,
            "epsilon": -self.params.kappa / self.params.epsilon,
        }
        used = [index for index, name in enumerate(self.free) if name in slopes]
        if used:
            slope = np.array([slopes[self.free[index]] for index in used])
            variance = slope @ matrix[np.ix_(used, used)] @ slope
            errors["kappa"] = math.sqrt(abs(variance)) if np.isfinite(variance) else math.inf
        return errors

    def _evidence(self, purpose: str) -> Evidence:
        if self.workings.evidence is None:
            raise InputError(
                f"A saved estimate keeps no data, which {purpose} needs. Estimate again, or use "
                "intervals or wald_test."
            )
        return self.workings.evidence

    def _restricted(self, restriction: Restriction) -> tuple[Gaps, np.ndarray]:
        """With the covariance in the coordinates of the search."""
        levels = [getattr(self.params, name) if name in IN_LOGS else 1 for name in self.free]
        scales = np.array(levels) * self.workings.inference.widening
        covariance = np.asarray(self.workings.inference.covariance) / np.outer(scales, scales)
        in_logs = self.procedure != "paper"
        return Gaps(restriction, self.params, self.free, in_logs), covariance


def _checked(level: float) -> float:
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
