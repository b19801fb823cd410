"""What the results of all regressions share: their estimates, and the tables that papers print."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

import pandas as pd

from .result import Result

_STARS = (0.1, 0.05, 0.01)
_BRACKETS = {"standard_error": "({})", "clustered_standard_error": "[{}]"}


class Coefficients(Result):
    """A result with estimates and their standard errors, under the same labels."""

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._coefficients()[0].rename("estimate").copy()

    @property
    def standard_errors(self) -> pd.Series:
        """The standard errors of `params`. One that cannot be estimated is NaN."""
        return self._coefficients()[1].rename("standard_error").copy()

    @property
    def converged(self) -> bool:
        """Always true, since a regression that does not converge raises `ConvergenceError`."""
        return True


def regression_table(
    regressions: Mapping[str, pd.DataFrame],
    terms: Sequence[str],
    foot: Mapping[str, Iterable[str]],
    most_terms: int | None = None,
) -> list[str]:
    """The lines of a table with a column for each regression, under its heading.

    Each frame is by term, and has estimate, standard_error, p_value and perhaps
    clustered_standard_error. `foot` holds further rows by name, such as R squared.
    """
    body: list[Sequence[str]] = []
    for term in terms[:most_terms]:
        columns = [
            _figures(own.loc[term]) if term in own.index else [] for own in regressions.values()
        ]
        body += filter(any, zip_longest([term], *columns, fillvalue=""))
    if most_terms and len(terms) > most_terms:
        body.append([f"{len(terms) - most_terms:,} more in to_frame()", *[""] * len(regressions)])
    # Other rows leave room for the stars, so that their last digits line up.
    heading, *facts = (
        [name, *(f"{cell}   " for cell in cells)]
        for name, cells in [("", regressions), *foot.items()]
    )
    first, *widths = (max(map(len, column)) for column in zip(heading, *body, *facts, strict=True))

    def line(row: Sequence[str]) -> str:
        cells = (cell.rjust(width + 2) for cell, width in zip(row[1:], widths, strict=True))
        return (row[0].ljust(first) + "".join(cells)).rstrip()

    rule = "-" * (first + sum(widths) + 2 * len(widths))
    legend = "* p < 0.1, ** p < 0.05, *** p < 0.01."
    return [line(heading), rule, *map(line, body), rule, *map(line, facts), rule, legend]


def _figures(row: pd.Series) -> list[str]:
    """An estimate with its stars, and then each kind of standard error."""
    stars = "*" * sum(row["p_value"] < level for level in _STARS)
    # Three decimals would show a control that is measured in large units as zero.
    is_tiny = 0 < abs(row["estimate"]) < 5e-4 and row["standard_error"] < 5e-4
    style = ".2e" if is_tiny else ".3f"
    errors = (
        "" if pd.isna(row.get(name)) else form.format(format(row[name], style)) + "  "
        for name, form in _BRACKETS.items()
    )
    return [f"{row['estimate']:{style}}{stars:<3}", *errors]


def listed(facts: Mapping[str, str], width: int) -> list[str]:
    """The lines of a result that prints a figure beside each name."""
    return [f"  {name:<{width}}{text:>12}" for name, text in facts.items()]
