"""Strings, tables, categoricals and dates, which mat-io decodes. It runs no code from a file."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pandas as pd

from ....errors import InputError
from ..text import FilePath
from .variable import DECODED, TABLES, Variable

_SET_ON_IMPORT = "future.infer_string"  # an option of pandas, which is the user's to set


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
