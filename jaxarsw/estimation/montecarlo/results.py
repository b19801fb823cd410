"""The replications of a Monte Carlo exercise, and what they say about the estimator (step 6)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ... import display
from ...city.estimable import BOUNDS, starting_points
from ...city.params import Params
from ...errors import InputError, first_few
from ...result import Figure, Result, on_demand
from ..gmm.inference.anderson_rubin import descend
from ..gmm.inference.evidence import Evidence
from ..gmm.results import Estimate

NAMES = tuple(BOUNDS)
LEVEL = 0.05
_TAILS = (LEVEL / 2, 1 - LEVEL / 2)
# With fewer, even the most extreme replication is not far enough out for these tails.
_FEWEST_FOR_TAILS = 39
_SIZES = {
    "truth": "Truth",
    "mean": "Mean",
    "median": "Median",
    "bias": "Bias",
    "standard_deviation": "SD",
    "rmse": "RMSE",
    "median_standard_error": "Median SE",
}
_SHARES = {
    "coverage": "Coverage",
    "flagged": "Flagged",
    "unflagged_coverage": "If unflagged",
    "robust_coverage": "Robust coverage",
    "power": "Power",
    "robust_power": "Robust power",
}
Row: TypeAlias = dict[str, Any]
_FAR = 3.0
STRENGTHS = ("lambda_", "eta")
_COVERS, _EXCLUDES = "robust_covers", "robust_excludes_zero"


@dataclass(frozen=True, eq=False)
class MonteCarlo(Result):
    """The result of `monte_carlo`: every replication, and what they say about the estimator.

    Attributes:
        params: The true parameters, which made the data.
        seed: The seed of the draws.
        free: The names of the parameters that were estimated.
        procedure: The procedure that estimated them, as `estimate` names it.
        notes: What was simulated, in sentences.
    """

    params: Params
    seed: int
    _rows: tuple[Row, ...]
    free: tuple[str, ...] = NAMES
    procedure: str = "paper"  # the only one before results said which
    notes: tuple[str, ...] = ()

    @property
    def failed(self) -> list[int]:
        """The numbers of the replications that gave no estimate."""
        return [row["replication"] for row in self._rows if not row["converged"]]

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication. A failed one has NaN for numbers, and its cause in `note`."""
        table, first = pd.DataFrame(self._rows), first_columns(self.free)
        return table[[*first, *table.columns.drop(first)]].set_index("replication")

    def t_ratios(self) -> pd.DataFrame:
        """Each estimate's distance from the truth, in its own standard errors."""
        table = self.to_frame()
        return (table[list(self.free)] - self._truth()) / self._each(table, "standard_error")

    def statistics(self) -> pd.DataFrame:
        """How the estimator did. A failed replication is a miss, but for unflagged_coverage.

        Returns:
            By parameter: truth, mean, bias, standard_deviation, rmse, median_standard_error, and
            the coverage of the usual 95% interval. With 39 or more estimates, t_low and t_high are
            the 2.5% and 97.5% quantiles of `t_ratios()`. Then come the median, the share of
            estimates that were flagged, the unflagged_coverage among the other estimates, and the
            robust_coverage. For lambda and eta, power and robust_power are the shares of intervals
            that leave out zero.
        """
        table, truth, ratios = self.to_frame(), self._truth(), self.t_ratios()
        estimates, errors = table[list(self.free)], self._each(table, "standard_error")
        found, tails = ratios[table["converged"]], np.full((2, len(truth)), np.nan)
        if len(found) >= _FEWEST_FOR_TAILS:
            # A new draw falls below this kind of quantile with just the chance that is asked for.
            tails = np.quantile(found, _TAILS, axis=0, method="weibull")
        low, high = (  # rows of format 1 have no ends
            self._each(table, end).fillna(estimates + NormalDist().inv_cdf(tail) * errors)
            for end, tail in zip(("low", "high"), _TAILS, strict=True)
        )
        covered, flags = (low <= truth) & (truth <= high), self._each(table, "flag")
        is_flagged, is_strength = flags.notna() & (flags != ""), truth.index.isin(STRENGTHS)

        def share(happened: pd.DataFrame, known: pd.DataFrame) -> pd.Series:
            counted = known.notna() | estimates.isna()
            return (happened.sum() / counted.sum()).where(known.notna().any())

        robust, zero = (self._each(table, f"robust_{fact}") for fact in ("covers", "excludes_zero"))
        columns = {
            "truth": truth,
            "mean": estimates.mean(),
            "bias": estimates.mean() - truth,
            "standard_deviation": estimates.std(),
            "rmse": ((estimates - truth) ** 2).mean() ** 0.5,
            "median_standard_error": errors.median(),
            "coverage": covered.mean(),
            "t_low": tails[0],
            "t_high": tails[1],
            "median": estimates.median(),
            "flagged": share(is_flagged, flags),
            "unflagged_coverage": (covered & flags.eq("")).sum() / flags.eq("").sum(),
            "robust_coverage": share(robust.eq(True), robust),
            "power": ((low > 0) | (high < 0)).mean().where(is_strength),
            "robust_power": share(zero.eq(True), zero),
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    def rejections(self) -> dict[str, float]:
        """The shares of estimates that a test at 5% rejects: Hansen's J, and the robust test.

        Returns:
            Under j_test, its size if the moments hold, and otherwise its power. Under robust_test,
            how often the true parameters are rejected together. A test that no estimate has is NaN.
        """
        p_values = self.to_frame().reindex(columns=["j_p_value", "robust_p_value"])
        shares = (p_values < LEVEL).sum() / p_values.count()
        return dict(zip(("j_test", "robust_test"), shares.tolist(), strict=True))

    def summary(self) -> dict[str, Any]:
        """The settings and the statistics, as plain Python values."""
        return {
            "replications": len(self._rows),
            "seed": self.seed,
            "converged": not self.failed,
            "failed": self.failed,
            "parameters": self.params.to_dict(),
            "statistics": self.statistics().to_dict("index"),
            "rejections": self.rejections(),
            "procedure": self.procedure,
            "notes": list(self.notes),
        }

    def plot(self, kind: Literal["histograms", "coverage"] = "histograms") -> Figure:
        """Draw the replications.

        Args:
            kind: "histograms" of each parameter's estimates, or the "coverage" of its intervals,
                with the shares flagged, the power and the p-values of Hansen's J.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If `kind` is unknown.
        """
        if kind not in ("histograms", "coverage"):
            raise InputError(f"kind is {kind!r}, but must be 'histograms' or 'coverage'.")
        return on_demand("report.montecarlo", kind)(self)

    def __repr__(self) -> str:
        title, sizes, shares, notes = self._printed()
        tables = (
            sizes.to_string(float_format="{:.5f}".format),
            shares.to_string(float_format="{:.1%}".format, na_rep=""),
        )
        return "\n".join([title, "\n\n".join(tables), *notes])

    def _repr_html_(self) -> str:
        title, sizes, shares, notes = self._printed()
        return display.html(title, display.table(sizes), display.table(shares), notes=notes)

    def _printed(self) -> tuple[str, pd.DataFrame, pd.DataFrame, list[str]]:
        table, count = self.statistics().rename_axis(None), len(self._rows)
        sizes, shares = (table[list(part)].rename(columns=part) for part in (_SIZES, _SHARES))
        notes = [
            "Coverage is the share of 95% intervals that hold the truth, and power the share that "
            f"leave out zero. A share of 95% has a sampling error of {(0.0475 / count) ** 0.5:.1%}."
        ]
        rejected = self.rejections()["j_test"]
        if not np.isnan(rejected):
            notes.append(f"At the 5% level, Hansen's J rejects {rejected:.1%} of the estimates.")
        if self.procedure == "paper":
            notes.append("The estimates follow the paper's procedure.")
        if self.failed:
            notes.append(
                f"Replication {first_few(self.failed)} failed. Coverage and power count a failure "
                "as a miss, and the other figures describe the rest."
            )
        title = f"{count - len(self.failed):,} of {count:,} replications converged."
        return title, sizes, shares.dropna(axis=1, how="all"), [*notes, *self.notes]

    def _each(self, table: pd.DataFrame, fact: str) -> pd.DataFrame:
        """One fact by replication and parameter, NaN where it was not kept."""
        found = table.reindex(columns=[column(name, fact) for name in self.free])
        return found.set_axis(list(self.free), axis=1)

    def _truth(self) -> pd.Series:
        return pd.Series(self.params.to_dict())[list(self.free)].astype(float)


def column(name: str, fact: str) -> str:
    return f"{name.rstrip('_')}_{fact}"


def first_columns(names: Sequence[str]) -> list[str]:
    """Those that every row has, even one from a resume file of format 1."""
    errors = (column(name, "standard_error") for name in names)
    return ["replication", *names, "converged", *errors, "note"]


def fitted_rows(fits: Mapping[int, Estimate], truth: Params, redone: bool = False) -> list[Row]:
    """For estimates of one design, by their replications' numbers."""
    rows = [_usual_row(number, fit, redone) for number, fit in fits.items()]
    evidence = [fit.workings.evidence for fit in fits.values() if fit.workings.evidence]
    _test_robustly(rows, evidence, truth)
    return rows


def _usual_row(number: int, fit: Estimate, redone: bool) -> Row:
    names, errors, flags = fit.free, fit.standard_errors, fit.flags
    estimates = [float(getattr(fit.params, name)) for name in names]
    bound = [f"{name} is on a bound." for name in names if "on a bound" in flags.get(name, "")]
    note = " ".join(["Redone alone."] * redone + bound)
    values = [number, *estimates, True, *(errors[name] for name in names), note]
    row = dict(zip(first_columns(names), values, strict=True))
    row |= {"j_p_value": fit.j_test.p_value, "robust_p_value": None}
    for name, (low, high) in zip(names, fit.intervals().to_numpy().tolist(), strict=False):
        facts = {"low": low, "high": high, "flag": flags.get(name, ""), _COVERS: True}
        facts |= {_EXCLUDES: None} if name in STRENGTHS else {}
        row |= {column(name, fact): value for fact, value in facts.items()}
    return row


def _test_robustly(rows: Sequence[Row], batch: Sequence[Evidence], truth: Params) -> None:
    """Fill in the truth's p-value, and whether each robust interval holds the truth, and zero."""
    names, box = batch[0].surface.free, batch[0].box
    true, asked = starting_points([truth], names, box), []
    for at, (row, evidence) in enumerate(zip(rows, batch, strict=True)):
        test = evidence.anderson_rubin
        row["robust_p_value"] = test.reference.test(float(test.statistics(true)[0])).p_value
        # An interval holds its part of every point that is accepted, so most need no search.
        asked += [(at, name, _COVERS) for name in names if row["robust_p_value"] < LEVEL]
        asked += [(at, name, _EXCLUDES) for name in names if name in STRENGTHS]
    if not asked:
        return
    owners, parameters, facts = map(np.array, zip(*asked, strict=True))
    held, is_zero = parameters[:, None] == names, facts == _EXCLUDES
    values = np.clip(np.where(is_zero[:, None], 0, true), *box)
    tests = [batch[at].anderson_rubin for at in owners]
    critical = np.array([test.reference.critical(1 - LEVEL) for test in tests])
    starts = np.where(held, values, [batch[at].point for at in owners])
    lowest = descend(tests, starts, held, critical)[1]
    # The search over other decays is dear. They might rescue a near miss, or a true value.
    again = (lowest > critical) & ((lowest < _FAR * critical) | ~is_zero)
    for at in np.unique(owners[again]):
        own = again & (owners == at)
        lowest[own] = batch[at].sets.lowest(held[own], values[own], critical[own][0])
    for (at, name, fact), holds in zip(asked, (lowest > critical) == is_zero, strict=True):
        rows[at][column(name, fact)] = bool(holds)


def failed_row(number: int, cause: str, names: Sequence[str]) -> Row:
    known = {"replication": number, "converged": False, "note": cause}
    return dict.fromkeys(first_columns(names), math.nan) | known
