"""Whole processes, from their start to their exit."""

import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cities import CityFiles

AGREEMENT = 1e-7


class Answer(NamedTuple):
    """Ratios of new to old."""

    utility: float | np.ndarray  # of each type
    floor_price: np.ndarray

    def gap(self, other: "Answer") -> float:
        """The largest difference in logs. Times mean nothing unless it is small."""
        gap = np.abs(np.log(np.append(*self) / np.append(*other))).max()
        if not gap < AGREEMENT:
            raise RuntimeError(f"The answers of jaxarsw and the peer differ by {gap:.1e}.")
        return gap


def _python(*arguments: object, cache: Path | str = "off") -> tuple[float, str]:
    words, environment = map(str, arguments), os.environ | {"JAXARSW_CACHE": str(cache)}
    started = perf_counter()
    done = subprocess.run([sys.executable, *words], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{done.args} ended with {done.returncode}.\n{done.stderr}")
    return perf_counter() - started, done.stdout


def _prices(table: Path) -> np.ndarray:
    return pd.read_csv(table)["floor_price_ratio"].to_numpy()


def start() -> float:
    return _python("-c", "import jax.numpy as jnp, pandas; jnp.ones(1)")[0]


def ours(files: CityFiles, cache: Path, out: Path) -> tuple[float, Answer]:
    words = (files.blocks, files.minutes, "--new-minutes", files.new_minutes, "--out", out)
    seconds, _ = _python("-m", "jaxarsw", "counterfactual", *words, cache=cache)
    utility = json.loads((out / "summary.json").read_text())["utility_ratio"]
    return seconds, Answer(utility, _prices(out / "blocks.csv"))


def peer(script: Path, files: CityFiles, out: Path) -> tuple[dict[str, float], Answer]:
    """The seconds of the whole, of `invert` and of the line."""
    seconds, printed = _python(script, *files, out)
    said = json.loads(printed)
    return {"whole": seconds} | said, Answer(said["utility"], _prices(out))
