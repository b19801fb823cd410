"""Totals that pose as a country or a sector, known by their name or by their arithmetic."""

import re
from collections.abc import Sequence

import numpy as np

from ..inputs.names import loose_name

_TOTAL = re.compile(
    r"(grand |sub)?totals?( .*)?|.* total|sum|all( (countries|partners|sectors|products|goods))?"
    r"|(the |whole )?world|wld|w00|monde|mundo|mondo|welt|(ins)?gesamt|summe|ensemble|totale"
)
_ROUNDING = 0.002


def named_totals(labels: Sequence[str]) -> list[str]:
    found = [name for name in labels if _TOTAL.fullmatch(loose_name(name).rstrip("."))]
    return found if len(found) < len(labels) else []


def summed_totals(values: np.ndarray, sectors: Sequence[str], places: Sequence[str]) -> list[str]:
    """Those whose flows are the sums of the others'. `values` is by sector, exporter, importer."""
    found = [sectors[at] for at in _sums(values.reshape(len(values), -1).T)]
    whole, foreign = values.sum(axis=0), ~np.eye(len(places), dtype=bool)
    # A total may count home sales or not, and its cell with itself follows either rule or none.
    for flows in (whole, whole * foreign, whole.T, whole.T * foreign):
        found += [places[at] for at in _sums(flows, foreign)]
    return list(dict.fromkeys(found))


def _sums(rows: np.ndarray, counts: np.ndarray | bool = True) -> np.ndarray:
    """The columns that are the sum of the rest, in the cells that count."""
    rest = rows.sum(axis=1, keepdims=True) - rows
    is_close = (counts * np.abs(rows - rest)).sum(axis=0) <= _ROUNDING * (counts * rest).sum(axis=0)
    # A sum of one term is merely a twin.
    has_terms = (rows > 0).sum(axis=1, keepdims=True) > 2
    return np.flatnonzero(is_close & ((counts & has_terms).sum(axis=0) > 1))
