"""How often the intervals of the paper's own procedure cover the truth (supplement A.7).

The usual intervals are the estimate plus and minus 1.96 standard errors. Bootstrap intervals take
their critical values from a second exercise, in which the first replication's estimates are the
truth, as they would be for someone who had only that replication's data.
"""

import argparse
from pathlib import Path

import jax

import jaxarsw as arsw
from jaxarsw.cli.run import Run
from jaxarsw.report.montecarlo import histograms
from jaxarsw.workflows.montecarlo import MAX_REPLICATIONS as MOST

FILES = ("replications.csv", "coverage.csv", "histograms.png")


def study(design: arsw.Design, replications: int, draws: int, out: Path) -> None:
    run = Run("montecarlo", out, FILES)
    with run.step("At the truth") as progress:
        result = arsw.monte_carlo(design, replications, folder=out, progress=progress)
    table, ratios = result.statistics().loc[:, :"coverage"], result.t_ratios()
    estimates = result.to_frame().query("converged").iloc[0][table.index]
    with run.step("At the first replication's estimates") as progress:
        fitted = design.replace(params=design.params.replace(**estimates))
        bootstrap = arsw.monte_carlo(fitted, draws, seed=1, folder=out, progress=progress)
    critical = bootstrap.statistics()[["t_low", "t_high"]]
    covered = (ratios >= critical["t_low"]) & (ratios <= critical["t_high"])
    table = table.join(critical).assign(bootstrap_coverage=covered.mean())

    report = f"{result}\n\n{table.iloc[:, -4:].to_string(float_format='{:.3f}'.format)}"
    contents = (result.to_frame(), table, histograms(result))
    summary = result.summary() | {"bootstrap": bootstrap.summary()}
    run.finish(report, summary, dict(zip(FILES, contents, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--draws", type=int, default=200, help="of the bootstrap, at least 39")
    parser.add_argument("--grid", type=int, default=40, help="blocks along each side")
    parser.add_argument("--out", type=Path, default=Path("out/experiments"))
    options = parser.parse_args()
    if not (1 <= options.replications <= MOST and 39 <= options.draws <= MOST):
        parser.error(f"--replications must be at least 1, and --draws at least 39, up to {MOST:,}")
    jax.config.update("jax_enable_x64", True)
    design = arsw.Design.grid(options.grid).replace(procedure="paper")
    study(design, options.replications, options.draws, options.out / "montecarlo")
