"""Digests of all that decides a Monte Carlo's replications, which name its resume file."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._version import __version__
from ...city.params import Params
from ...errors import InputError
from ...estimation.montecarlo.design import Design

_SINCE_FIRST = ("procedure", "target_error", "estimate_own_block")


def digest_of(design: Any, seed: int, format: int) -> str:
    versions = (format, __version__, jax.__version__, jax.threefry_partitionable.value, seed)
    digest = hashlib.sha256(repr(versions).encode())
    for piece in _pieces(design):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def first_digest_of(design: Design, seed: int) -> str:
    """As in format 1, which knew only the paper's procedure."""
    versions = (1, "0.1.0", jax.__version__, jax.threefry_partitionable.value)
    digest = hashlib.sha256(repr((versions, seed, design.params.own_block)).encode())
    fields = {name: value for name, value in vars(design).items() if name not in _SINCE_FIRST}
    for place, leaf in jax.tree.leaves_with_path(fields):
        digest.update(f"{jax.tree_util.keystr(place)}{np.shape(leaf)}".encode())
        digest.update(np.ascontiguousarray(leaf, dtype="<f8").data)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, pd.Series | pd.DataFrame):
        yield value.to_csv(lineterminator="\n")
    elif isinstance(value, np.ndarray | jax.Array):
        yield str(value.shape)
        yield np.ascontiguousarray(value, dtype="<f8").data
    elif isinstance(value, Params):  # without their origins, which change no replication
        yield from _pieces({name: getattr(value, name) for name in value.names()})
    elif dataclasses.is_dataclass(value):
        yield from _pieces({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for item in value:
            yield from _pieces(item)
    elif callable(value):
        raise InputError(
            "This design has a function in it, and a later run could not tell whether that has "
            "changed. Leave out folder."
        )
    else:
        yield f"{value!r},"
