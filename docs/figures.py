"""Draw the manual's pictures from made-up data: python docs/figures.py [NAME ...] [--out DIR].

A picture that stands under an example is drawn by running that example, so the two cannot drift
apart. The tutorial's report is photographed in Chromium.
"""

import argparse
import contextlib
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import jaxarsw as arsw

DOCS = Path(__file__).resolve().parent
sys.path.append(str(DOCS.parent / "tests" / "support"))

from manual import blocks, follow_shell, run_command, run_python  # noqa: E402

WIDEST = 1400  # pixels, or about twice a page's column


def first_examples(page: str, count: int) -> None:
    run_python(blocks(f"docs/{page}.md", "python")[:count], page)


def demo() -> None:
    run_command("demo --out demo")
    shutil.copy("demo/map.png", "demo.png")


def tutorial() -> None:
    for script in blocks("docs/tutorial.md", "sh"):
        follow_shell(script)
        if Path("rail/report.html").exists():
            break
    first_examples("tutorial", 1)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True, viewport={"width": 1200, "height": 900})
        page.goto(Path("rail/report.html").resolve().as_uri())
        page.screenshot(path="report.png")


def loop() -> None:
    """The way from data to a counterfactual, and the fixed point within it."""
    grey, blue = "#eeeeee", "#d9e8f5"
    steps = {
        "data": (
            1,
            4,
            grey,
            "Observed city",
            "prices, workers, residents,\nareas and travel times",
        ),
        "given": (
            5,
            4,
            grey,
            "Fundamentals",
            "productivity $a$, amenities $b$\nand floor space $L$",
        ),
        "prices": (
            5,
            2,
            blue,
            "Prices and spillovers",
            "floor prices $Q$, productivity $A$\nand amenities $B$",
        ),
        "firms": (
            9,
            2,
            blue,
            "Firms and households",
            "zero profit gives wages $w$, and\n$B$ and $Q$ a home's appeal",
        ),
        "people": (
            9,
            0,
            blue,
            "Commuting",
            "people choose homes and jobs:\nresidents $H_R$ and workers $H_M$",
        ),
        "markets": (
            5,
            0,
            blue,
            "Floor market and density",
            "spending on floor space,\nand jobs and residents nearby",
        ),
        "result": (
            1,
            0,
            grey,
            "Counterfactual",
            "new prices, jobs, homes,\nand utility or population",
        ),
    }
    arrows = [
        ("data", "given", "invert"),
        ("given", "prices", "shock"),
        ("prices", "firms", ""),
        ("firms", "people", ""),
        ("people", "markets", ""),
        ("markets", "prices", "update"),
        ("markets", "result", "no gap\nis left"),
    ]
    half = np.array([1.5, 0.6])  # of a box's width and height
    figure = Figure(figsize=(10.5, 5.2), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.6, 10.6), ylim=(-0.7, 4.7))
    axes.set_axis_off()
    for x, y, colour, title, detail in steps.values():
        axes.bar(x, 2 * half[1], 2 * half[0], y - half[1], color=colour, edgecolor="#555555")
        axes.text(x, y + 0.22, title, ha="center", size=12, weight="bold")
        axes.text(x, y + 0.08, detail, ha="center", va="top", size=11)
    for start, end, label in arrows:
        tail, head = np.array(steps[start][:2]), np.array(steps[end][:2])
        direction = np.sign(head - tail)
        style = {"arrowstyle": "-|>", "color": "black", "mutation_scale": 18}
        axes.annotate("", head - half * direction, tail + half * direction, arrowprops=style)
        beside = (tail + head) / 2 + (np.array([0, 0.1]) if direction[0] else [0.45, -0.08])
        axes.text(*beside, label, ha="center", size=11, style="italic")
    figure.savefig("loop.png", dpi=130)


def objective() -> None:
    Path("experiments").symlink_to(DOCS.parent / "experiments")  # for the example's data
    first_examples("estimation", 3)


def monte_carlo() -> None:
    result = arsw.monte_carlo(arsw.Design.grid(20), replications=100, seed=0)
    result.plot().savefig("monte-carlo.png")


# Each writes one or more pictures into the working directory.
DRAWINGS: dict[str, Callable[[], None]] = {
    "demo": demo,
    "tutorial": tutorial,
    "policy": lambda: first_examples("policy", 2),
    "incidence": lambda: first_examples("incidence", 1),
    "traffic": lambda: first_examples("traffic", 1),
    "appraisal": lambda: first_examples("appraisal", 1),
    "sensitivity": lambda: first_examples("sensitivity", 1),
    "loop": loop,
    "objective": objective,
    "monte-carlo": monte_carlo,
    "land-use": lambda: first_examples("land-use", 1),
}


def draw(name: str, out: Path) -> None:
    """Write the pictures of one drawing to `out`, with few colours to keep them small."""
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.chdir(scratch):
            DRAWINGS[name]()
        for path in Path(scratch).glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
            picture.quantize(256, Image.Quantize.FASTOCTREE).save(out / path.name, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of {', '.join(DRAWINGS)}")
    parser.add_argument("--out", type=Path, default=DOCS / "figures")
    options = parser.parse_args()
    if unknown := set(options.names) - set(DRAWINGS):
        parser.error(f"no drawing is called {', '.join(sorted(unknown))}")
    arsw.setup()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or DRAWINGS:
        draw(name, options.out)


if __name__ == "__main__":
    main()
