"""Results as tables, in HTML for notebooks. All text is escaped, since ids come from users."""

from collections.abc import Iterable
from html import escape

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# Notebooks would otherwise typeset whatever stands between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_ROWS = 10
_WHOLE = 24


class Printed:
    """A result that shows itself as a title over one table, in text and in notebooks."""

    def _printed(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def _is_one(self) -> bool:
        flag = getattr(self, "converged", True)
        return not isinstance(flag, jax.core.Tracer) and jax.numpy.ndim(flag) == 0

    def __repr__(self) -> str:
        if not self._is_one():
            return f"{type(self).__name__}, traced or batched"
        title, frame = self._printed()
        rows = None if len(frame) <= _WHOLE else _ROWS
        return f"{title}\n{frame.to_string(float_format=number, max_rows=rows)}"

    def _repr_html_(self) -> str | None:
        if not self._is_one():
            return None
        title, frame = self._printed()
        return html(title, table(frame, len(frame) <= _WHOLE))


def counted(count: int, one: str, many: str = "") -> str:
    """Such as "1 region" or "1,200 regions"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def brief(value: ArrayLike) -> str:
    """One number as it is, and only the shape of an array."""
    shape = np.shape(value)
    return f"<{' x '.join(map(str, shape))} values>" if shape else str(value)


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
    return frame.to_html(escape=True, max_rows=rows, float_format=number, na_rep="", border=0)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
