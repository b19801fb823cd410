"""The replications of a Monte Carlo exercise, and what they say about the estimator (step 6)."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ... import display
from ...city.params import Params
from ...errors import first_few
from ...result import Figure, Result, on_demand
from .estimator import NAMES, Fit

Row: TypeAlias = dict[str, Any]

ERRORS = tuple(f"{name.rstrip('_')}_standard_error" for name in NAMES)
COLUMNS = ("replication", *NAMES, "converged", *ERRORS, "note")
_TAILS = (0.025, 0.975)
# With fewer, even the most extreme replication is not far enough out for these tails.
_FEWEST_FOR_TAILS = 39


def fitted_row(number: int, fit: Fit, redone: bool) -> Row:
    estimates, errors, on_bound = (np.asarray(part).tolist() for part in fit)
    notes = [f"{name} is on a bound." for name, bound in zip(NAMES, on_bound, strict=True) if bound]
    note = " ".join(["Redone alone."] * redone + notes)
    return dict(zip(COLUMNS, [number, *estimates, True, *errors, note], strict=True))


def failed_row(number: int, cause: str) -> Row:
    known = {"replication": number, "converged": False, "note": cause}
    return dict.fromkeys(COLUMNS, math.nan) | known


@dataclass(frozen=True, eq=False)
class MonteCarlo(Result):
    """The result of `monte_carlo`: every replication, and what they say about the estimator.

    Attributes:
        params: The true parameters, which made the data.
        seed: The seed of the draws.
    """

    params: Params
    seed: int
    _rows: tuple[Row, ...]

    @property
    def failed(self) -> list[int]:
        """The numbers of the replications that gave no estimate."""
        return [row["replication"] for row in self._rows if not row["converged"]]

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication. A failed one has NaN for numbers, and its cause in `note`."""
        return pd.DataFrame(self._rows, columns=COLUMNS).set_index("replication")

    def t_ratios(self) -> pd.DataFrame:
        """Each estimate's distance from the truth, in its own standard errors."""
        table = self.to_frame()
        return (table[list(NAMES)] - self._truth()) / table[list(ERRORS)].to_numpy()

    def statistics(self) -> pd.DataFrame:
        """How the estimator did.

        Returns:
            By parameter: truth, mean, bias, standard_deviation, rmse, median_standard_error, and
            the coverage of the 95% interval, in which a failed replication is a miss. With 39 or
            more estimates, t_low and t_high are the 2.5% and 97.5% quantiles of `t_ratios()`.
        """
        table, truth, ratios = self.to_frame(), self._truth(), self.t_ratios()
        estimates, found = table[list(NAMES)], ratios[table["converged"]]
        tails = np.full((2, len(NAMES)), np.nan)
        if len(found) >= _FEWEST_FOR_TAILS:
            # A new draw falls below this kind of quantile with just the chance that is asked for.
            tails = np.quantile(found, _TAILS, axis=0, method="weibull")
        columns = {
            "truth": truth,
            "mean": estimates.mean(),
            "bias": estimates.mean() - truth,
            "standard_deviation": estimates.std(),
            "rmse": ((estimates - truth) ** 2).mean() ** 0.5,
            "median_standard_error": table[list(ERRORS)].median().to_numpy(),
            "coverage": (ratios.abs() <= NormalDist().inv_cdf(_TAILS[1])).mean(),
            "t_low": tails[0],
            "t_high": tails[1],
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    def summary(self) -> dict[str, Any]:
        """The settings and the statistics, as plain Python values."""
        return {
            "replications": len(self._rows),
            "seed": self.seed,
            "converged": not self.failed,
            "failed": self.failed,
            "parameters": self.params.to_dict(),
            "statistics": self.statistics().to_dict("index"),
        }

    def plot(self) -> Figure:
        """A matplotlib figure with a histogram of each parameter's estimates, and its truth."""
        return on_demand("report.montecarlo", "histograms")(self)

    def __repr__(self) -> str:
        titles = ["Truth", "Mean", "Bias", "SD", "RMSE", "Median SE", "Coverage"]
        table = self.statistics().iloc[:, : len(titles)].set_axis(titles, axis=1).rename_axis(None)
        body = table.to_string(
            float_format="{:.5f}".format, formatters={"Coverage": "{:.1%}".format}
        )
        count = len(self._rows)
        lines = [f"{count - len(self.failed):,} of {count:,} replications converged.", body]
        lines.append(
            "Coverage is the share of estimates within 1.96 standard errors (SE) of the truth."
        )
        if self.failed:
            lines.append(
                f"Replication {first_few(self.failed)} failed. Coverage counts a failure as a "
                "miss, and the other figures describe the rest."
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = self.statistics().loc[:, :"coverage"]
        title, *lines = repr(self).splitlines()
        return display.html(title, display.table(table), notes=lines[len(table) + 1 :])

    def _truth(self) -> pd.Series:
        return pd.Series(self.params.to_dict())[list(NAMES)].astype(float)
