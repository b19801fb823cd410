"""The finished replications of a Monte Carlo exercise, in a file to resume from."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from ..._version import __version__
from ...city.params import Params
from ...errors import InputError, notice
from ...estimation.montecarlo.design import Design, estimated_own_block
from ...estimation.montecarlo.results import Row
from ...estimation.montecarlo.study_design import StudyDesign
from ..tables.text import read_utf8
from .atomic import check_output, write_together

FORMAT = 2
# Every release before 0.3 wrote this version, and their replications are the same as today's.
_EARLIER_VERSION = "0.1.0"
_NOT_IN_FORMAT_1 = ("procedure", "target_error", "estimate_own_block")


class ResumeFile:
    """It is named by a digest of all that decides the replications.

    Other settings therefore have another file, and a mistyped option loses nothing.
    """

    def __init__(self, folder: Path, design: Design | StudyDesign, seed: int) -> None:
        self.folder, self.design, self.seed = folder, design, seed
        self.digest = digest_of(design, seed, __version__)
        check_output(folder, [self._path(self.digest).name])

    def read(self) -> list[Row]:
        for digest in dict.fromkeys(
            [self.digest, digest_of(self.design, self.seed, _EARLIER_VERSION)]
        ):
            rows = self._rows(digest)
            if rows:
                return rows
        return self._read_format_1(self.design) if isinstance(self.design, Design) else []

    def write(self, rows: list[Row]) -> None:
        saved = {"format": FORMAT, "checksum": _checksum(rows, self.digest), "replications": rows}
        write_together(self.folder, {self._path(self.digest).name: json.dumps(saved).encode()})

    def _read_format_1(self, design: Design) -> list[Row]:
        if estimated_own_block(design) != design.params.own_block:  # which it could not hold
            return []
        digest = _digest_in_format_1(design, self.seed)
        if design.procedure == "paper" and not design.target_error:
            return self._rows(digest)
        if self._path(digest).exists():
            notice(
                f"{self._path(digest)} is from the first release, which followed the paper's "
                "procedure with exact targets. It is kept, but not used. To go on from it, choose "
                "that procedure."
            )
        return []

    def _path(self, digest: str) -> Path:
        return self.folder / f"resume-{digest[:12]}.json"

    def _rows(self, digest: str) -> list[Row]:
        path = self._path(digest)
        if not path.exists():
            return []
        with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
            saved = json.loads(read_utf8(path))
            if saved["checksum"] == _checksum(saved["replications"], digest):
                return saved["replications"]
        notice(f"{path} is damaged, or is from other settings. The run starts again.")
        return []


def _checksum(rows: list[Row], digest: str) -> str:
    return hashlib.sha256((digest + json.dumps(rows, sort_keys=True)).encode()).hexdigest()


def digest_of(design: Design | StudyDesign, seed: int, version: str) -> str:
    versions = (FORMAT, version, jax.__version__, jax.threefry_partitionable.value, seed)
    digest = hashlib.sha256(repr(versions).encode())
    for piece in _pieces(design):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _digest_in_format_1(design: Design, seed: int) -> str:
    versions = (1, _EARLIER_VERSION, jax.__version__, jax.threefry_partitionable.value)
    digest = hashlib.sha256(repr((versions, seed, design.params.own_block)).encode())
    fields = {name: value for name, value in vars(design).items() if name not in _NOT_IN_FORMAT_1}
    for place, leaf in jax.tree.leaves_with_path(fields):
        digest.update(f"{jax.tree_util.keystr(place)}{np.shape(leaf)}".encode())
        digest.update(np.ascontiguousarray(leaf, dtype="<f8").data)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[str | memoryview]:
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
