"""Text in CSV that a spreadsheet would run as a formula, and the apostrophe that stops it."""

import re
from typing import Any

# Text that only has apostrophes before a formula gets one more, so that it can be told apart.
_FORMULA = re.compile(r"'*+(?!-\d+(\.\d+)?\Z)(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")


def as_text(cell: Any) -> Any:
    """The cell as CSV holds it."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """What `as_text` was given."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
