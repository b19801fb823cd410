"""Small files that a reader accepts, any of which can be swapped for a damaged one."""

import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple


class Sample(NamedTuple):
    """`read` takes the folder of the `files`. One named "a.zip!b" is the member b of a.zip."""

    read: Callable
    files: dict
    varied: tuple = ()  # the files to damage, if not all

    def content(self, name):
        return text.encode() if isinstance(text := self.files[name], str) else text

    def read_from(self, folder, changed=None):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        archives = defaultdict(dict)
        for name in self.files:
            content = (changed or {}).get(name, self.content(name))
            file, _, member = name.partition("!")
            if member:
                archives[file][member] = content
            else:
                (folder / file).write_bytes(content)
        for file, members in archives.items():
            with zipfile.ZipFile(folder / file, "w") as archive:
                for member, content in members.items():
                    archive.writestr(member, content)
        return self.read(folder)


def unzipped(name, file):
    """A zip's members, so that damage to one gets past the checksums."""
    with zipfile.ZipFile(file) as archive:
        return {f"{name}!{member}": archive.read(member) for member in archive.namelist()}
