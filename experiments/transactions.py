"""Block prices recovered from simulated sales."""

import numpy as np
import pandas as pd
from berlin import Berlin
from exercise import started
from matplotlib.figure import Figure

from jaxarsw import City, Params, block_prices, to_land_price

YEAR, SALES_PER_BLOCK, NOISE = 2006, 6, 0.25


def year_effect(year: np.ndarray) -> np.ndarray:
    return 0.02 * (year - YEAR) + 0.006 * (year - YEAR) ** 2


def simulated_sales(city: City) -> pd.DataFrame:
    """Buildings lose 5% of their price in each decade after their fifth year, for nine decades."""
    rng = np.random.default_rng(0)
    block = rng.integers(city.size, size=SALES_PER_BLOCK * city.size)
    year, age = rng.integers(2000, 2013, len(block)), rng.integers(100, size=len(block))
    lot = rng.lognormal(6.5, 0.5, len(block))
    value = np.asarray(to_land_price(city.floor_price))[block] / (1 - Params().mu)
    wear = 0.05 * np.minimum(np.ceil((age - 5) / 10), 9)
    price = value * lot * np.exp(year_effect(year) - wear + rng.normal(0, NOISE, len(block)))
    return pd.DataFrame(
        {"block": city.index[block], "price": price, "lot_area": lot, "year": year, "age": age}
    )


def study(town: Berlin) -> tuple[str, pd.DataFrame, Figure]:
    fit = block_prices(simulated_sales(town.city), YEAR, blocks=town.city.index.to_frame(False))
    table = fit.to_frame().assign(true_floor_price=np.asarray(town.city.floor_price))
    error = np.log(table.floor_price / table.true_floor_price)
    spread = (error**2).groupby(table.sales).mean().dropna() ** 0.5

    figure = Figure(figsize=(13, 5), layout="constrained")
    blocks, years, errors = figure.subplots(1, 3)
    blocks.scatter(table.true_floor_price, table.floor_price, s=6, alpha=0.5)
    blocks.axline((1, 1), slope=1, color="0.3", linewidth=0.8)
    blocks.set(title=f"Floor prices in {YEAR}", xlabel="True", ylabel="From simulated sales")
    effects = fit.effects.filter(like="year", axis=0)
    when = effects.index.str.removeprefix("year ").astype(int).to_numpy()
    years.errorbar(when, effects.estimate, 1.96 * effects.standard_error, fmt="o", label="Estimate")
    years.plot(when, year_effect(when), color="0.3", label="True")
    years.set(title="Year effects, with 95% intervals", xlabel="Year", ylabel="Log price")
    errors.plot(spread, "o", label="Measured")
    expected = (1 - Params().mu) * NOISE / np.sqrt(spread.index)
    errors.plot(spread.index, expected, color="0.3", label="From the sales' noise alone")
    errors.set(title="Error of the log floor price", xlabel="Sales in the block", ylim=0)
    errors.set_ylabel("Root mean square")
    years.legend()
    errors.legend()
    overall = f"Root mean square error of the log floor price: {(error**2).mean() ** 0.5:.4f}"
    return f"{fit}\n{overall}", table, figure


def main() -> None:
    with started("transactions", __doc__) as (job, town, label):
        with job.step("Fitting the prices"):
            report, table, figure = study(town)
        title = f"{__doc__.rstrip('.')} ({label})"
        figure.suptitle(title, parse_math=False)
        files = {"csv": table.assign(data=label), "png": figure}
        named = {f"transactions.{ending}": content for ending, content in files.items()}
        job.finish(f"{title}\n\n{report}", {"data": label, "blocks": town.city.size}, named)


if __name__ == "__main__":
    main()
