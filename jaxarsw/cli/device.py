"""`jaxarsw device`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import ConvergenceError
from .run import Run, show


def device(
    blocks: Annotated[int, Option(metavar="N", min=20, help="The number of blocks.")] = 4000,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write summary.json here.")] = None,
) -> None:
    """Check this machine's CPU or GPU against NumPy, and time it."""
    import jax
    import pandas as pd

    from ..city.synthetic import synthetic_city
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
        trials = run_trials(synthetic_city(blocks), progress)
    table = pd.DataFrame(trials).assign(passed=[trial.passed for trial in trials])
    table.insert(2, "passes", (table.seconds / trials[0].seconds).round().astype(int))
    report = table.to_string(index=False, float_format="{:.3g}".format)
    if failed := [trial.task for trial in trials if not trial.passed]:
        raise ConvergenceError(
            f"This device fails the check of {', '.join(failed)}. Set JAX_PLATFORMS=cpu to use the "
            f"CPU instead.\n{report}"
        )
    run.finish(report, about | {"blocks": blocks, "trials": table.to_dict("records")}, {})
