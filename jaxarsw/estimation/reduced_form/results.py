"""Treatment effects by distance cell, as the table that a paper would print."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import pandas as pd

from ... import display
from ...result import Figure, on_demand
from ..coefficients import Coefficients

_STARS = (0.1, 0.05, 0.01)
_MOST_TERMS = 20


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffects(Coefficients):
    """The result of `difference_in_differences`. Its `params` are labelled by outcome and term.

    Attributes:
        samples: By outcome, the blocks that were used and dropped, and R squared.
        notes: The footnotes of the printed table.
    """

    _terms: pd.DataFrame
    samples: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each outcome and each of its cells and controls."""
        return self._terms.copy()

    def summary(self) -> dict[str, Any]:
        """Each outcome's sample, estimates and standard errors, as plain Python values."""
        outcomes = {
            str(name): sample
            | {
                "estimates": self.params[str(name)].to_dict(),
                "standard_errors": self.standard_errors[str(name)].to_dict(),
            }
            for name, sample in self.samples.to_dict("index").items()
        }
        return {"outcomes": outcomes, "notes": list(self.notes)}

    def plot(self) -> Figure:
        """A matplotlib figure of each outcome's effects by distance, or else of the controls."""
        return on_demand("report.regressions", "treatment_effects")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        terms = self._terms.set_index(["outcome", "term"])
        return terms["estimate"], terms["standard_error"]

    def _repr_html_(self) -> str:
        terms = self._terms.set_index(["outcome", "term"])
        parts = terms[["estimate", "standard_error", "p_value"]], self.samples
        return display.html("Treatment effects", *map(display.table, parts), notes=self.notes)

    def __repr__(self) -> str:
        outcomes = list(self.samples.index)
        # Cells come first and in order, even those that the first outcome lacks.
        order = [name for name in ("distance", "lower") if name in self._terms]
        terms = self._terms.sort_values(order, kind="stable").groupby("term", sort=False)
        body = []
        for term, rows in terms:
            figures = {row.outcome: _figures(row) for _, row in rows.iterrows()}
            values, errors = zip(*(figures.get(name, ("", "")) for name in outcomes), strict=True)
            body += [[str(term), *values], ["", *errors]]
        if (more := len(terms) - _MOST_TERMS) > 0:
            body[2 * _MOST_TERMS :] = [[f"{more:,} more in to_frame()", *[""] * len(outcomes)]]
        heading = [["", *(f"{name}   " for name in outcomes)]]
        foot = [
            ["Blocks", *(f"{count:,}   " for count in self.samples["blocks"])],
            ["Blocks dropped", *(f"{count:,}   " for count in self.samples["dropped"])],
            ["R-squared", *(f"{share:.3f}   " for share in self.samples["r_squared"])],
        ]
        first, *widths = (max(map(len, c)) for c in zip(*heading, *body, *foot, strict=True))

        def line(row: list[str]) -> str:
            cells = (cell.rjust(width + 2) for cell, width in zip(row[1:], widths, strict=True))
            return (row[0].ljust(first) + "".join(cells)).rstrip()

        rule = "-" * (first + sum(widths) + 2 * len(widths))
        parts = ([*map(line, rows), rule] for rows in (heading, body, foot))
        return "\n".join([*chain(*parts), "* p < 0.1, ** p < 0.05, *** p < 0.01.", *self.notes])


def _figures(row: pd.Series) -> tuple[str, str]:
    stars = "*" * sum(row["p_value"] < level for level in _STARS)
    estimate, error = row["estimate"], row["standard_error"]
    # Three decimals would show a control that is measured in large units as zero.
    style = ".2e" if 0 < abs(estimate) < 5e-4 and error < 5e-4 else ".3f"
    return f"{estimate:{style}}{stars:<3}", "" if pd.isna(error) else f"({error:{style}})  "
