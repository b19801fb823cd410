"""The best tax or toll, against a search that uses no derivative."""

import numpy as np
import pandas as pd
import pytest
from saving import round_trip
from scipy.optimize import minimize_scalar

import jaxarsw as arsw
from jaxarsw.analysis import best_policy
from jaxarsw.city.data import altered

pytestmark = pytest.mark.notices("flows are thin")
SUPPLY = {"floor_supply_elasticity": 0.5}


@pytest.fixture(scope="module")
def tax(base, city):
    """The rate on the east, with all that `best_policy` needs for it."""

    def search(bounds=(0, 1), **how):
        given = {"where": city.x > 0, "budget": arsw.Budget(0, 0.8)} | SUPPLY
        return arsw.best_policy(base, "property_tax", bounds, **given | how)

    return search


def test_the_best_tax_is_the_peak(base, city, tax, tmp_path):
    def loss(rate):
        shock = arsw.Shock(property_tax=rate * (city.x > 0), budget=arsw.Budget(0, 0.8))
        return 1 - float(arsw.counterfactual(base, shock, **SUPPLY).ratio("utility"))

    best, peak = tax(), minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-5})
    assert best.value == pytest.approx(peak.x, abs=2e-4) and not best.on_bound
    assert best.gain == pytest.approx(-peak.fun, abs=1e-8) and len(best.history) < 12
    low = tax((0, peak.x / 2))
    assert low.value == peak.x / 2 and "ON ITS UPPER BOUND" in repr(low)
    slope = (loss(low.value - 1e-4) - loss(low.value + 1e-4)) / 2e-4
    assert low.to_frame()["slope"].iloc[0] == pytest.approx(slope, rel=1e-4)
    assert round_trip(low, tmp_path).summary() == low.summary()
    assert len(best.plot().axes[0].lines[0].get_xdata()) == len(best.history)


def test_a_failure_is_never_passed(base, city, tax, monkeypatch):
    with pytest.raises(arsw.ConvergenceError, match="At property_tax = 0"):
        tax(max_steps=2)
    with pytest.raises(arsw.InputError, match="makes no difference"):
        tax(where=np.zeros(city.size))
    marks = pd.Series(1.0 * (city.x > 0))
    with pytest.raises(arsw.InputError, match="to_numpy"):
        arsw.best_policy(base, lambda rate: arsw.Shock(property_tax=rate * marks), (0, 1),
                         budget=arsw.Budget(0, 0.8), **SUPPLY)  # fmt: skip
    monkeypatch.setattr(best_policy, "_MOST_TRIALS", 1)
    with pytest.raises(arsw.ConvergenceError, match="No peak was found"):
        tax()


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"bounds": (1, 0)}, "higher upper"),
        ({"bounds": (0, np.inf)}, "finite lower bound"),
        ({"bounds": [(0, 1), (0, 1)]}, "one pair of bounds"),
        ({"budget": None}, "benefits nobody"),
        ({"weights": {"rich": 1}}, "by type, of workers"),
        ({"weights": {"workers": -1}}, "from 0 up"),
        ({"where": np.full(40, 2)}, "from 0 to 1"),
        ({"shock": arsw.Shock(property_tax=0.1)}, "has a property_tax already"),
    ],
)
def test_each_mistake_is_named(tax, how, message):
    with pytest.raises(arsw.InputError, match=message):
        tax(**how)


@pytest.mark.slow
def test_a_toll_and_a_tax_for_one_type_beat_their_neighbours(typed, city, policy):
    def shock_at(toll, rate):
        return altered(policy(toll), property_tax=rate * (city.x > 0))

    def gain(toll, rate):
        new = arsw.counterfactual(typed, shock_at(toll, rate), **SUPPLY)
        return float(new.ratio("utility_high")) - 1

    bounds = {"toll": (0, 4000), "rate": (0, 1)}
    best = arsw.best_policy(typed, shock_at, bounds, weights={"high": 3}, **SUPPLY)
    assert best.gain == pytest.approx(gain(*best.value), abs=1e-12)
    for step in ([40, 0], [-40, 0], [0, 0.01], [0, -0.01]):
        moved = np.clip(best.value + step, 0, [4000, 1])
        assert gain(*moved) <= best.gain + 1e-12
    assert best.table.loc["rate", "bound"] == ""
