"""Results as HTML tables, for notebooks. All text is escaped, since ids come from users."""

from collections.abc import Iterable
from html import escape

import pandas as pd

# Notebooks would otherwise typeset whatever stands between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_ROWS = 10


def html(title: str, *parts: str, notes: Iterable[str] = ()) -> str:
    """A title over `facts` and `table`s."""
    lines = "".join(f"<p><small>{escape(note)}</small></p>" for note in notes)
    heading = f"<p><strong>{escape(title)}</strong></p>"
    return f'<div class="{_NO_MATHS}">{heading}{"".join(parts)}{lines}</div>'


def facts(rows: Iterable[tuple[str, str]]) -> str:
    cells = (f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in rows)
    return f"<table>{''.join(cells)}</table>"


def table(frame: pd.DataFrame, whole: bool = True) -> str:
    """The frame or, unless `whole`, its first and last rows."""
    rows = None if whole else _ROWS
    return frame.to_html(escape=True, max_rows=rows, float_format=_number, na_rep="", border=0)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
