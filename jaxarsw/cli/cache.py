"""`jaxarsw cache`."""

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

    if (store := current()) is None:
        show(f"No programs are kept. To keep them, set {FOLDER} to a folder of your own.")
        return
    obstacle = store.obstacle()
    if clear:
        before = len(store.files())
        store.shrink(-1)
        if left := len(store.files()):
            raise InputError(
                f"{counted(left, 'program')} in {store.folder} cannot be deleted: "
                f"{obstacle or 'another run may be using the folder'}."
            )
        show(f"Deleted {counted(before, 'program')}.")
    sizes = [size for _, size, _ in store.files()]
    show(
        f"{store.folder}\n{counted(len(sizes), 'program')} in {sum(sizes) / 1e6:,.1f} MB, of at "
        f"most {store.limit / 1e6:,.0f} MB. {FOLDER} moves the folder, and {SIZE} sets the limit."
    )
    if obstacle:
        show(f"Nothing can be kept in this folder, since {obstacle}.")
