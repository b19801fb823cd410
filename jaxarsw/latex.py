"""Tables as LaTeX. That of pandas does not escape <, > and |, or a [ that opens a row."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "%_$&#{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {sign: f"{{{sign}}}" for sign in "[*"}  # which the end of the row before would take in
)
_LIGATURES = re.compile(r"([-,'`!?])(?=[-,'`])")
_BLANKS = re.compile(r"[\s\x00-\x1f\x7f]+")
_ROWS_OF_A_PAGE = 40


def escaped(words: str) -> str:
    """What LaTeX prints as these words, on one line."""
    return _LIGATURES.sub(r"\1{}", _BLANKS.sub(" ", words).translate(_ESCAPES))


def tabular(alignment: str, heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Cells that are LaTeX already. A table too long for a page repeats its heading on each."""
    top, *body = (" & ".join(row) + r" \\" for row in (heading, *rows))
    kind, repeat = ("longtable", [r"\endhead"]) if len(body) > _ROWS_OF_A_PAGE else ("tabular", [])
    lines = [rf"\begin{{{kind}}}{{{alignment}}}", r"\toprule", top, r"\midrule", *repeat, *body]
    return "\n".join([*lines, r"\bottomrule", rf"\end{{{kind}}}", ""])


def tables(frames: Iterable[pd.DataFrame]) -> str:
    """Their columns, without their indexes, for a document to `\\input`."""
    parts = (
        tabular(
            "".join("r" if kind.kind in "iuf" else "l" for kind in frame.dtypes),
            [escaped(str(name)) for name in frame.columns],
            ([*map(_cell, row)] for row in frame.itertuples(index=False, name=None)),
        )
        for frame in frames
    )
    return "% Needs \\usepackage{booktabs,longtable}\n" + "\n\\medskip\n".join(parts)


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"${value}$"
    return f"${_number(float(value))}$" if isinstance(value, Real) else escaped(str(value))


def _number(value: float) -> str:
    """To six digits, since a ratio spends some of them on its 1.00."""
    if math.isinf(value):
        return "-" * (value < 0) + r"\infty"
    text = f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:,.6g}"
    digits, _, power = text.replace(",", "{,}").partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits
