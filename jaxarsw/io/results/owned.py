"""Replace and remove only the files that we wrote, and that are unchanged since.

A run records its files' checksums in its summary. Exports have theirs in a hidden file beside them.
Reports and saved results show by themselves that we wrote them, wherever they are moved.
"""

import contextlib
import functools
import hashlib
import json
import time
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ...advice import worded
from ...errors import InputError, first_few
from ..tables.text import FilePath
from .atomic import Content, explained, is_among, replacing, write_together
from .earlier import unchanged_files
from .encode import summary_json

FORMAT = 1
SUMMARY, PAGE, EXPORTS = "summary.json", "report.html", ".jaxarsw.json"
RECORD = "record"  # its field in a summary
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError)
_SETTLED_SECONDS = 3  # a file's date may not show a change that follows sooner


class Entry(NamedTuple):
    sha256: str
    command: str


def check_own(folder: Path, names: Iterable[str]) -> None:
    """Refuse, before any long work, to write a run's files over any that are not ours."""
    with explained(folder):
        _refuse_others(folder, names, _of_exports(folder) | _of_runs(folder))


def check_own_file(path: Path) -> None:
    """The same for a file that is written alone, which never takes the place of a run's."""
    with explained(path):
        entry = _of_runs(path.parent).get(path.name) if path.exists() else None
        if entry:
            raise InputError(
                f"{path} belongs to a run of {entry.command}, and would be lost. Use another name."
            )
        _refuse_others(path.parent, [path.name], _of_exports(path.parent))


def is_own(path: Path) -> bool:
    """Whether a run wrote this file, and it is unchanged."""
    with explained(path):
        return path.is_file() and _is_unchanged(path, _of_runs(path.parent))


def replace_run(
    folder: Path, files: Mapping[str, Content], summary: Mapping[str, Any], usual: Iterable[str]
) -> tuple[list[str], list[str]]:
    """Write a run, and remove the rest of each run whose place it takes.

    That is a run of the same command, or one that wrote a file of the same name. Other commands'
    files may be the next step's inputs. Returns the names of the earlier files that were removed,
    and of those kept: ours, and any with a name that is `usual` for this command.
    """
    command, inputs = summary["command"], summary["inputs"].values()
    with explained(folder):
        known = _of_runs(folder)
        _refuse_others(folder, [*files, SUMMARY], _of_exports(folder) | known)
        ended = {command} | {known[name].command for name in files if name in known}
        others = sorted({*known, PAGE, *usual} - {*files, SUMMARY})
        others = [name for name in others if (folder / name).is_file()]
        unread = [name for name in others if not is_among(folder / name, inputs)]
        stale = [name for name in unread if name not in known or known[name].command in ended]
        removed = [name for name in stale if _is_unchanged(folder / name, known)]
    entries = {name: known[name] for name in others if name in known and name not in removed}

    def write(name: str, file: BinaryIO) -> None:
        content = files[name]
        content(file) if callable(content) else file.write(content)
        file.flush()
        entries[name] = Entry(_sha256(Path(file.name)), command)

    def write_summary(file: BinaryIO) -> None:
        fields = {**summary, RECORD: _record(entries)}
        fields[RECORD]["sha256"] = _of_summary(json.loads(summary_json(fields)))
        file.write(summary_json(fields))

    written = {name: functools.partial(write, name) for name in files}
    write_together(folder, {**written, SUMMARY: write_summary}, removed)
    return removed, [name for name in unread if name not in removed]


@contextlib.contextmanager
def replacing_own(path: FilePath) -> Iterator[Path]:
    """A place to write one file, which then takes the place of `path` if that is ours."""
    path = Path(path)
    with replacing(path) as staged:
        check_own_file(path)
        yield staged
        entry = None if is_sealed(staged) else Entry(_sha256(staged), "export")
    if entry:
        # In a shared folder the record may be another user's. The export is whole without it.
        with contextlib.suppress(InputError), replacing(path.with_name(EXPORTS)) as staged:
            known = _of_exports(path.parent) | {path.name: entry}
            kept = {name: each for name, each in known.items() if path.with_name(name).exists()}
            staged.write_text(json.dumps(_record(kept), indent=1) + "\n")


def _refuse_others(folder: Path, names: Iterable[str], known: Mapping[str, Entry]) -> None:
    # An empty file holds nothing to lose, and `tempfile` hands out such files.
    paths = (folder / name for name in names)
    there = [path for path in paths if path.is_file() and path.stat().st_size]
    others = [path for path in there if not _is_unchanged(path, known)]
    if not others:
        return
    is_changed = all(path.name in known for path in others)
    cause = "jaxarsw did not write it, or it has changed since"
    cause = "it has changed since jaxarsw wrote it" if is_changed else cause
    also = f" So would {first_few(others[1:], 20)}." if others[1:] else ""
    elsewhere = worded(python="Use another name", command="Write elsewhere")
    raise InputError(
        f"{others[0]} would be lost: {cause}.{also} {elsewhere}, or move or delete "
        f"{'these files' if also else 'the file'} first."
    )


def _is_unchanged(path: Path, known: Mapping[str, Entry]) -> bool:
    if path.name not in known:
        return is_sealed(path)
    is_summary = path.name == SUMMARY
    return known[path.name].sha256 == (_of_summary(_json(path)) if is_summary else _sha256(path))


def _of_runs(folder: Path) -> dict[str, Entry]:
    """What the folder's summary says was written there, itself included."""
    with _if_readable():
        path = folder / SUMMARY
        summary = _json(path)
        command = summary["command"]
        if isinstance(command, str) and summary["versions"]["jaxarsw"]:
            if RECORD in summary:
                own = Entry(summary[RECORD]["sha256"], command)
                return _entries(summary[RECORD], path) | {SUMMARY: own}
            sums = {name: _sha256(folder / name) for name in unchanged_files(path, summary)}
            sums[SUMMARY] = _of_summary(summary)
            return {name: Entry(digest, command) for name, digest in sums.items()}
    return {}


def _of_exports(folder: Path) -> dict[str, Entry]:
    with _if_readable():
        return _entries(_json(folder / EXPORTS), folder / EXPORTS)
    return {}


@contextlib.contextmanager
def _if_readable() -> Iterator[None]:
    """A record that is missing or damaged vouches for no file."""
    try:
        yield
    except InputError:
        raise
    except _UNREADABLE:
        pass


def _json(path: Path) -> Any:
    return json.loads(path.read_bytes()) if path.is_file() else None


def _record(entries: Mapping[str, Entry]) -> dict[str, Any]:
    return {"format": FORMAT, "files": {name: entries[name]._asdict() for name in sorted(entries)}}


def _entries(record: dict[str, Any], path: Path) -> dict[str, Entry]:
    if record["format"] > FORMAT:
        raise InputError(f"{path} is from a newer jaxarsw. Upgrade jaxarsw, or write elsewhere.")
    return {
        name: Entry(str(entry["sha256"]), str(entry["command"]))
        for name, entry in record["files"].items()
        if name and Path(name).name == name  # nothing outside the folder is ever removed
    }


def _of_summary(summary: dict[str, object]) -> str:
    """Of all but the record, which holds this checksum."""
    fields = {name: value for name, value in summary.items() if name != RECORD}
    return hashlib.sha256(json.dumps(fields).encode()).hexdigest()


def _sha256(path: Path) -> str:
    """A matrix takes seconds to read, and is checked both before and after the work."""
    about = path.stat()
    is_settled = time.time() - max(about.st_mtime, about.st_ctime) > _SETTLED_SECONDS
    state = (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns)
    return (_read_sha256 if is_settled else _read_sha256.__wrapped__)(path, state)


@functools.lru_cache
def _read_sha256(path: Path, state: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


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
