"""Time saving, loading, exporting and the report, for a large city whose values are made up."""

import argparse
import shutil
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas
import jax
import numpy as np
from playwright.sync_api import sync_playwright

import jaxarsw as arsw
from jaxarsw.city.results import Inversion
from jaxarsw.io.blocks.outlines import read_shapes
from jaxarsw.io.results.finished import Finished
from jaxarsw.report.page import page

# Reading a pixel back makes the browser finish its drawing.
DRAWN = """async (index) => {
    const start = performance.now();
    choice.selectedIndex = index;
    show();
    await new Promise(requestAnimationFrame);
    byId("map").getContext("2d").getImageData(0, 0, 1, 1);
    return (performance.now() - start) / 1000;
}"""


def made_up(size: int) -> tuple[Inversion, Any]:
    """Random values on a grid of polygons with 16 corners, since nothing here depends on them."""
    rng = np.random.default_rng(0)
    y, x = 200.0 * np.array(np.divmod(np.arange(size), int(size**0.5) + 1))
    ids = tuple(map(str, range(size)))
    city = arsw.City(*rng.lognormal(size=(4, size)), rng.random((size, size)), ids, x, y)
    fields: dict[str, Any] = {
        name: rng.lognormal(size=size) for name in Inversion.__dataclass_fields__
    }
    fields |= dict.fromkeys(("population", "utility", "residual", "steps"), np.int64(1))
    fields |= {"ids": ids, "x": x, "y": y, "params": arsw.Params(), "converged": np.True_}
    fields |= {"assumed": ()} | dict.fromkeys(("pair_factors", "observed_flows", "observed_wages"))
    fields |= dict.fromkeys(("tipping", "variants", "variant_columns"))
    shapes = geopandas.GeoSeries.from_xy(x, y, index=ids, crs=32633).buffer(95, 4)
    return Inversion(**fields | {"city": city}), shapes


def report(task: str, work: Callable[[], Any], file: Path | None = None) -> None:
    start = time.perf_counter()
    jax.block_until_ready(work())
    size = f"{file.stat().st_size / 1e6:10,.1f} MB" if file else ""
    print(f"{task:<24}{time.perf_counter() - start:8.2f} s{size}", flush=True)


def write(folder: Path, size: int) -> None:
    result, shapes = made_up(size)
    saved, html = folder / "base.zip", folder / "report.html"
    report("save", lambda: arsw.save(result, saved), saved)
    for name, outlines in (("a.gpkg", shapes), ("a.parquet", shapes), ("a.xlsx", None)):
        path = folder / name
        report(f"export {path.suffix}", lambda p=path, o=outlines: arsw.export(result, p, o), path)
    run = Finished.of(result)
    report("report", lambda: html.write_bytes(page(run, read_shapes(shapes, result.ids))), html)


def browse(html: Path) -> None:
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        report("open and draw", lambda: (tab.goto(html.as_uri()).ok, tab.evaluate(DRAWN, 0)))
        seconds = statistics.median(tab.evaluate(DRAWN, index) for index in range(1, 10))
        print(f"{'change the variable':<24}{seconds:8.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=12_309)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", arsw.DataNotice)
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), parser.parse_args().blocks)
        report("load", lambda: arsw.load(Path(folder, "base.zip")))
        browse(Path(folder, "report.html"))


if __name__ == "__main__":
    main()
