"""How far the model's farmland prices are from the observed ones (B.25)."""

import numpy as np

from ..advice import worded
from ..errors import first_few, notice
from ..inputs.labels import Numbers
from ..numerics.arrays import in_numpy, is_traced, library_for
from .economy import Economy

_NOTABLE = 0.01


def price_gap(economy: Economy, prices: Numbers) -> dict[str, Numbers]:
    """The column `farmland_price_gap` if there are data to miss, with a notice if it is large."""
    given, fit = economy.farmland_rent, economy.price_fit
    if economy.city_population is None or given is None or economy.size == 1:
        return {}
    is_priced = np.isin(economy.regions, () if fit is None else fit.by_rent, invert=True)
    sizes = economy.city_population.reshape(-1, economy.size)[-1] * is_priced
    ratios, gap = in_numpy(_misses, prices, given, sizes)
    if not is_traced(gap):
        _tell(economy, np.asarray(ratios), np.asarray(gap), int(np.argmax(sizes)), is_priced)
    return {"farmland_price_gap": gap}


def _misses(prices: Numbers, given: Numbers, sizes: Numbers) -> tuple[Numbers, Numbers]:
    """The model over the data, both relative to the largest city, and the others' median miss."""
    xp, ratios = library_for(prices, given, sizes), prices / given
    ratios = ratios / ratios[:, xp.argmax(sizes), None]
    return ratios, xp.median(xp.sort(xp.abs(ratios - 1), axis=1)[:, 1:], axis=1)


def _tell(
    economy: Economy, ratios: np.ndarray, gap: np.ndarray, largest: int, is_priced: np.ndarray
) -> None:
    names = economy.regions
    if economy.price_fit is None and gap.max() > _NOTABLE:
        fix = worded(
            python="give the economy a price_fit",
            command="use `jaxarsw landuse france --fit prices`",
        )
        notice(
            "Productivities were fitted to farmland rents. If your figures are prices, the model "
            f"misses the median region's, relative to {names[largest]}, by {gap.mean():.0%} on "
            f"average and by {gap.max():.0%} in {economy.years[int(gap.argmax())]}. To match "
            f"prices, {fix}."
        )
    elif not is_priced.all():
        each = (f"{ratios[:, at].max():.3g} in {names[at]}" for at in np.flatnonzero(~is_priced))
        notice(f"Where rents are matched, the model's price over yours reaches {first_few(each)}.")
