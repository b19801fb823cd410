"""The table of estimates, as text and as LaTeX."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...latex import escaped, tabular

_STEPS = {"two-step": "Two-step GMM", "identity": "One-step GMM", "given": "GMM with given weights"}
_PROCEDURES = {"paper": "the paper's procedure", "corrected": "the corrected procedure"}


def notes(summary: Mapping[str, Any], has_episodes: bool) -> list[str]:
    """How an estimate with this `summary` was made, and its test of the moments."""
    procedure, test = summary["procedure"], summary["j_test"]
    errors = "Conley" if summary["conley"] else "White"
    errors += " standard errors" + f" ({summary['conley']:g} m)" * bool(summary["conley"])
    if summary.get("clusters"):
        errors = f"Standard errors by {summary['clusters']:,} clusters"
    if procedure != "paper" and not has_episodes:
        errors = "Standard errors"  # they are the targets' alone
    sizes = f"{summary['observations']:,} blocks and {summary['moments']:,} moments"
    lines = [
        f"{_STEPS[summary['weighting']]} on {sizes}, by {_PROCEDURES[procedure]}.",
        f"{errors} in brackets.",
    ]
    if summary["targets_without_errors"]:
        lines[-1] += " Targets given without one are taken as known to 1%."
    if test["degrees_of_freedom"]:
        lines.append(
            "Hansen's J is {statistic:.2f} on {degrees_of_freedom} degrees of freedom "
            "(p = {p_value:.3f}).".format(**test)
        )
    return lines


def compared_intervals(usual: pd.DataFrame, robust: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The usual and the robust 95% intervals of these parameters, as text."""
    rows = [
        [_spans([usual.loc[name]]), _spans(robust.loc[name, "pieces"]) or "empty"] for name in names
    ]
    return pd.DataFrame(rows, names, ["Usual 95% interval", "Robust (Anderson-Rubin)"])


def _spans(pieces: Iterable[Iterable[float]]) -> str:
    return ", ".join("{:.3g} to {:.3g}".format(*piece) for piece in pieces)


def _figures(row: pd.Series) -> tuple[str, str]:
    error = row["standard_error"]
    return f"{row['estimate']:.4f}", "" if math.isnan(error) else f"({error:.4f})"


def text(table: pd.DataFrame, notes: Sequence[str], compared: pd.DataFrame | None) -> str:
    rule = "-" * 63
    lines = [f"{'':<42}{'Estimate':>10}{'Std. error':>11}", rule]
    for name, row in table.iterrows():
        value, error = _figures(row)
        lines.append(f"{row['meaning']:<33}{name:<9}{value:>10}{error:>11}  {row['flag']}".rstrip())
    if compared is not None:
        rows = [("", *compared.columns), *compared.itertuples(name=None)]
        lines += [rule, *(f"{name:<9}{usual:<24}{robust}" for name, usual, robust in rows)]
    return "\n".join([*lines, rule, *notes])


def latex(
    table: pd.DataFrame, notes: Sequence[str], decay: pd.DataFrame, compared: pd.DataFrame | None
) -> str:
    parameters = (
        [
            row["meaning"],
            symbol(name),
            *(
                f"${figure}$".replace("inf", r"\infty") if figure else ""
                for figure in _figures(row)
            ),
            row["flag"].replace("_", ""),
        ]
        for name, row in table.iterrows()
    )
    shares = ([str(minutes), *(f"{x:.3f}" for x in row)] for minutes, row in decay.iterrows())
    parts = [
        tabular("llrrl", ["", "", "Estimate", "Std. error", ""], parameters),
        "{\\footnotesize " + escaped(" ".join(notes)) + "}\n",
        tabular("rrrr", ["Minutes", *map(str.capitalize, decay.columns)], shares),
    ]
    if compared is not None:
        spans = (
            [symbol(name), *(cell.replace("inf", r"$\infty$") for cell in row)]
            for name, row in compared.iterrows()
        )
        parts.insert(1, tabular("lll", ["", *map(escaped, compared.columns)], spans))
    return "\n\\medskip\n".join(parts)


def symbol(name: object) -> str:
    return f"$\\{str(name).rstrip('_')}$"
