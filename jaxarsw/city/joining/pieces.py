"""The results that are joined, and the blocks that each brings."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import ConvergenceError, InputError, first_few
from ...inputs.labels import holds_ids
from ...inputs.names import near_miss, repeated_names, spelt_as
from ...numerics.arrays import is_traced
from ..parts.built_in import FACTOR_COLUMNS
from ..results import Equilibrium

FUNDAMENTALS = ("production_fundamentals", "residential_fundamentals", "floor_space")
OUTCOMES = ("floor_price", "wage", "productivity", "amenity")
_COLUMNS = (*FUNDAMENTALS, *OUTCOMES, *FACTOR_COLUMNS, "workplace_amenity", "residents", "area")


class Piece(NamedTuple):
    name: str  # as messages call it
    result: Equilibrium
    blocks: pd.DataFrame  # all of the result's, by id
    taken: pd.Index


def checked_pieces(periods: object, ids: Sequence[str]) -> list[Piece]:
    if not isinstance(periods, list | tuple) or len(periods) < 2:
        raise InputError("periods must be a list of two or more results of `invert`.")
    pieces: list[Piece] = []
    for number, period in enumerate(periods, 1):
        is_pair = isinstance(period, list | tuple) and len(period) == 2
        result, chosen = period if is_pair else (period, None)
        name = f"period {number}"
        _check_result(result, name)
        known = [*ids, *(block for piece in pieces for block in piece.blocks.index)]
        index = pd.Index(spelt_as(result.ids, known))
        columns = {n: getattr(result, n) for n in (*_COLUMNS, "x", "y")}
        blocks = pd.DataFrame({n: np.asarray(c) for n, c in columns.items() if c is not None})
        pieces.append(Piece(name, result, blocks.set_axis(index), _taken(chosen, index, name)))
        _check_alike(pieces[0], pieces[-1])
    _check_cover(pieces, ids)
    return pieces


def _check_result(result: object, name: str) -> None:
    if not isinstance(result, Equilibrium):
        raise InputError(
            f"In periods, {name} is of type {type(result).__name__}. Give the result of the main "
            "model's `invert`, or a pair of that and the ids to take from it."
        )
    if is_traced(result) or np.ndim(result.utility):
        raise InputError(f"In periods, {name} is traced or a batch. Join outside jit and vmap.")
    if not result.converged:
        raise ConvergenceError(f"In periods, {name} did not converge, so it cannot be joined.")
    for applies, problem in (
        (result.ids is None, "has no ids to match its blocks by. Give its City ids"),
        (
            "floor_price" in result.assumed,
            "has no floor prices, by which its fundamentals are normalised. Give its City some",
        ),
        (
            result.worker_types is not None,
            "has types of worker, whose mix cannot be joined. Invert it without types",
        ),
        (
            result.pair_factors is not None,
            "matches observed commuters, which say nothing of trips to the other periods' "
            "blocks. Invert it without flows",
        ),
        (
            result.variants is not None,
            "has added variants, whose data cannot be joined. Join the cities without them, and "
            "pass them to `counterfactual`",
        ),
    ):
        if applies:
            raise InputError(f"In periods, {name} {problem}.")


def _check_alike(first: Piece, other: Piece) -> None:
    own, its = (piece.result.params.to_dict() for piece in (first, other))
    differ = [name for name in own | its if own.get(name) != its.get(name)]
    if differ:
        values = first_few(f"{name} is {own.get(name)} and {its.get(name)}" for name in differ)
        raise InputError(
            f"The parameters of {first.name} and {other.name} differ: {values}. Fundamentals "
            "depend on them, so invert every period at the same ones."
        )
    if ("workplace_amenity" in first.blocks) != ("workplace_amenity" in other.blocks):
        raise InputError(
            f"Only one of {first.name} and {other.name} has observed wages, so their productivity "
            "is measured differently. Invert every period with wages, or none."
        )


def _taken(chosen: Iterable[object] | None, index: pd.Index, name: str) -> pd.Index:
    if chosen is None:
        return index
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(f"The blocks to take from {name} must be a list of ids, or a mask.")
    mask = np.asarray(chosen)
    if (
        isinstance(chosen, pd.Series)
        and chosen.dtype == bool
        and holds_ids(chosen.index, index, f"The mask of {name}")
    ):
        chosen = chosen.index[chosen]
    elif mask.dtype == bool:
        if mask.shape != index.shape:
            raise InputError(f"The mask of {name} must have one value for each of its blocks.")
        chosen = index[mask]
    taken = pd.Index(spelt_as(chosen, index))
    unknown = taken.difference(index, sort=False)
    if len(unknown):
        raise InputError(
            f"There is no block {first_few(unknown)} in {name}.{near_miss(unknown, index)} "
            f"Its ids are {first_few(index, 3)}."
        )
    if taken.empty:
        raise InputError(f"No block is taken from {name}. Name some, or leave it out.")
    return taken.unique()


def _check_cover(pieces: list[Piece], ids: Sequence[str]) -> None:
    taken = pd.Index([block for piece in pieces for block in piece.taken])
    twice = repeated_names(taken)
    if twice:
        raise InputError(
            f"Block {twice} is taken from more than one period. Say which blocks a period brings, "
            "with a pair such as (result, eastern_ids) in its place."
        )
    absent = pd.Index(ids).difference(taken, sort=False)
    if len(absent):
        raise InputError(
            f"No period brings block {first_few(absent)}.{near_miss(absent, taken)} Take it from "
            "one, or leave it out of ids and travel_time."
        )
    extra = taken.difference(pd.Index(ids), sort=False)
    if len(extra):
        raise InputError(
            f"Block {first_few(extra)} is not among ids, so it has no travel times. Add it, or "
            "leave it out of the blocks that its period brings."
        )
