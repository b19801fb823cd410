"""`jaxarsw device` and `cache`."""

import contextlib
import os
from pathlib import Path
from typing import Annotated

from typer import Option

import jaxarsw as arsw

from ..errors import ConvergenceError, InputError
from .run import Run, show


def device(
    blocks: Annotated[int, Option(metavar="N", min=20, help="The number of blocks.")] = 4000,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write summary.json here.")] = None,
) -> None:
    """Check this machine's CPU or GPU against NumPy, and time it."""
    import jax
    import pandas as pd

    from ..numerics.kernels.native import library
    from ..numerics.memory import capacity
    from .trial import run_trials

    run, first = Run("device", out, []), jax.local_devices()[0]
    about = {"platform": first.platform, "device": first.device_kind, "devices": jax.device_count()}
    show(
        f"JAX {jax.__version__} runs on {first.platform} ({first.device_kind}), with "
        f"{capacity() / 1e9:,.1f} GB. Devices: {jax.device_count()}."
    )
    if first.platform == "cpu":
        about["sweep"] = library().about
        show(f"Sweeps over the travel times are {about['sweep']}.")
        show('No GPU is in use. For one of NVIDIA\'s, install the extra: pip install ".[cuda]"')
    with run.step(f"Trying a made-up city of {blocks:,} blocks") as progress:
        trials = run_trials(arsw.synthetic_city(blocks), progress)
    table = pd.DataFrame(trials).assign(passed=[trial.passed for trial in trials])
    table.insert(2, "passes", (table.seconds / trials[0].seconds).round().astype(int))
    report = table.to_string(index=False, float_format="{:.3g}".format)
    failed = [trial.task for trial in trials if not trial.passed]
    if failed:
        raise ConvergenceError(
            f"This device fails the check of {', '.join(failed)}. Set JAX_PLATFORMS=cpu to use the "
            f"CPU instead.\n{report}"
        )
    run.finish(report, about | {"blocks": blocks, "trials": table.to_dict("records")}, {})


def cache(
    clear: Annotated[bool, Option("--clear", help="Delete every program that is kept.")] = False,
) -> None:
    """Show or clear the compiled programs that are kept between runs."""
    from ..display import counted
    from ..numerics.compiling.cache import FOLDER, SIZE, current

    folder = current()
    if folder is None:
        show(f"No programs are kept. To keep them, set {FOLDER} to a folder of your own.")
        return
    obstacle = folder.obstacle() or (None if os.access(folder.path, os.W_OK) else "it is read-only")
    if clear:
        before = len(folder.files())
        folder.shrink(-1)
        with contextlib.suppress(OSError):
            folder.earlier.rmdir()
        left = folder.files()
        if left:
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
