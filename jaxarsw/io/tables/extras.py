"""Libraries that only some formats need."""

import importlib
from types import ModuleType

from ...errors import InputError

_EXTRAS = {"h5py": "formats", "openpyxl": "formats"}


def need(library: str, purpose: object) -> ModuleType:
    """Import a library, or say which extra brings it. `purpose` is usually a file's name."""
    try:
        return importlib.import_module(library)
    except ImportError:
        extra = _EXTRAS.get(library, "geo")
        raise InputError(
            f'{purpose} needs {library}. In a clone of jaxarsw, run: pip install ".[{extra}]"'
        ) from None
