"""How a matrix that this package wrote says that it holds one-way minutes, with homes in rows."""

import json
import os
import re
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..tables.table import name_key

FORMAT = 2  # the first had id in the corner of a CSV file
CORNER = f"home_one_way_minutes_jaxarsw_{FORMAT}"
METADATA = {b"jaxarsw_format": b"%d" % FORMAT, b"content": b"one-way minutes, homes in rows"}


def has_own_corner(header: list[str], source: str) -> bool:
    found = re.fullmatch(r"homeonewayminutesjaxarsw(\d+)", name_key(header[0] if header else ""))
    return bool(found and _is_known(found[1], source))


def has_own_metadata(metadata: dict[bytes, bytes] | None, source: str) -> bool:
    number = (metadata or {}).get(b"jaxarsw_format")
    return number is not None and _is_known(number.decode(errors="replace"), source)


def _is_known(number: str, source: str) -> bool:
    if number not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"{source} has format {number:.20}, from a later release. Upgrade to it.")
    return True


def may_be_first_format(source: Any) -> bool:
    """Whether the run that is recorded beside this file wrote a matrix of its name."""
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        summary = json.loads((path := Path(source)).with_name("summary.json").read_bytes())
        return summary["command"] == "traveltimes" and path.name in summary["wrote"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False
