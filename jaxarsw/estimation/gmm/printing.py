"""The table of estimates, as text and as LaTeX."""

import math
from collections.abc import Iterable, Sequence

import pandas as pd


def _figures(row: pd.Series) -> tuple[str, str]:
    error = row["standard_error"]
    return f"{row['estimate']:.4f}", "" if math.isnan(error) else f"({error:.4f})"


def text(table: pd.DataFrame, notes: Sequence[str]) -> str:
    lines = [f"{'':<42}{'Estimate':>10}{'Std. error':>11}", "-" * 63]
    for name, row in table.iterrows():
        value, error = _figures(row)
        lines.append(f"{row['meaning']:<33}{name:<9}{value:>10}{error:>11}  {row['flag']}".rstrip())
    return "\n".join([*lines, "-" * 63, *notes])


def latex(table: pd.DataFrame, notes: Sequence[str], decay: pd.DataFrame) -> str:
    parameters = (
        [
            row["meaning"],
            f"$\\{str(name).rstrip('_')}$",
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
        _tabular("llrrl", ["", "", "Estimate", "Std. error", ""], parameters),
        "{\\footnotesize " + " ".join(notes) + "}\n",
        _tabular("rrrr", ["Minutes", *map(str.capitalize, decay.columns)], shares),
    ]
    return "\n\\medskip\n".join(parts)


def _tabular(alignment: str, heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top, *body = (" & ".join(row) + r" \\" for row in (heading, *rows))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", top, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
