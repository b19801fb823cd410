"""Strings, tables, categoricals and dates, which mat-io decodes. It runs no code from a file."""

import math
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError
from ..text import FilePath
from .variable import DECODED, TABLES, Variable

_SET_ON_IMPORT = "future.infer_string"  # an option of pandas, which is the user's to set
_REFERENCE = 0xDD000000


def decoded(job: Callable[[], Any]) -> Any:
    """What `job` makes with mat-io, or None. Only a variable that is needed must be readable."""
    with warnings.catch_warnings(action="ignore"):
        try:
            with pd.option_context(_SET_ON_IMPORT, pd.get_option(_SET_ON_IMPORT)):
                return job()
        except InputError:
            raise
        except Exception:
            return None


def check_reference(words: np.ndarray) -> None:
    """A reference has a mark, a shape and an id for each object. mat-io trusts the shape."""
    if len(words) > 2 and words[0] == _REFERENCE:
        shape = words[2 : 2 + min(int(words[1]), 64)].tolist()
        if math.prod(shape) > len(words):
            raise ValueError("a variable claims more objects than it lists")


def remedy(name: str, variable: Variable) -> str:
    """How to save a variable so that it can be read."""
    fix = f"Save it as a vector of numbers, or of text as cellstr({name}) makes."
    if variable.kind in TABLES:
        fix = f"Save it as table2struct({name}, 'ToScalar', true), with cellstr for its text."
    if variable.kind in (*DECODED, "cell", "object") and not find_spec("matio"):
        fix += " Or install mat-io, which reads MATLAB's strings and tables: pip install mat-io"
    return fix


def unusable(path: FilePath, name: str, variable: Variable) -> InputError:
    return InputError(
        f"{path}: {name} ({variable.kind}) cannot be read as one value for each row. "
        f"{remedy(name, variable)}"
    )
