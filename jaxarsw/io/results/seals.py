"""Reports and saved results show by themselves that we wrote them, wherever they are moved."""

import hashlib
import zipfile
from pathlib import Path

INDEX = "result.json"  # of a saved result
_NO_DATE = zipfile.ZipInfo().date_time
_SEAL = b"<!-- jaxarsw, SHA-256 of all above: %s -->\n"
_SEAL_BYTES = len(_SEAL % (64 * b"0"))
_SIGNATURE = b"<td>jaxarsw "


def sealed(page: bytes) -> bytes:
    return page + _SEAL % hashlib.sha256(page).hexdigest().encode()


def is_sealed(path: Path) -> bool:
    """Whether this is our page or our archive, and unchanged."""
    if path.suffix.lower() in (".html", ".htm"):
        page = path.read_bytes()
        # Earlier releases wrote no seal.
        is_earlier = page.rstrip().endswith(b"</html>") and b"jaxarsw, SHA-256" not in page
        return _SIGNATURE in page if is_earlier else page == sealed(page[:-_SEAL_BYTES])
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
    # Any other program gives a date to what it adds.
    others = [member.filename for member in members if not member.filename.endswith(".npy")]
    return others == [INDEX] and all(member.date_time == _NO_DATE for member in members)
