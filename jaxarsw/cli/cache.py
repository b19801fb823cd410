"""`jaxarsw cache`."""

import contextlib
import os
from typing import Annotated

from typer import Option

from ..errors import InputError
from .run import show


def cache(
    clear: Annotated[bool, Option("--clear", help="Delete every program that is kept.")] = False,
) -> None:
    """Show or clear the compiled programs that are kept between runs."""
    from ..display import counted
    from ..numerics.compiling.cache import FOLDER, SIZE, current

    if (folder := current()) is None:
        show(f"No programs are kept. To keep them, set {FOLDER} to a folder of your own.")
        return
    obstacle = folder.obstacle() or (None if os.access(folder.path, os.W_OK) else "it is read-only")
    if clear:
        before = len(folder.files())
        folder.shrink(-1)
        with contextlib.suppress(OSError):
            folder.earlier.rmdir()
        if left := folder.files():
            raise InputError(
                f"{counted(len(left), 'program')} in {left[0][2].parent} cannot be deleted: "
                f"{obstacle or 'another run may be using the folder'}."
            )
        show(f"Deleted {counted(before, 'program')}.")
    sizes = [size for _, size, _ in folder.files()]
    show(
        f"{folder.path}\n{counted(len(sizes), 'program')} in {sum(sizes) / 1e6:,.1f} MB, of at "
        f"most {folder.limit / 1e6:,.0f} MB. {FOLDER} moves the folder, and {SIZE} sets the limit."
    )
    if obstacle:
        show(f"Nothing can be kept in this folder, since {obstacle}.")
