import jax
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.cli.main import main


@pytest.fixture(scope="module")
def faster(city):
    """Quicker trips into the east, and one pair cut."""
    minutes = np.array(city.travel_time) * np.where(city.x > 0, 0.8, 1)
    minutes[0, np.argmax(np.isfinite(minutes[0, 1:]) * city.workers[1:]) + 1] = np.inf
    return minutes


def totals(result, minutes):
    flows, reachable = np.asarray(result.commuting_flows(minutes)), np.isfinite(minutes)
    commute = np.average(np.asarray(minutes)[reachable], weights=flows[reachable])
    output = result.wage @ result.workers / result.params.alpha
    land = result.floor_price @ result.floor_space
    return np.log([result.utility, flows.sum(), land, output, commute])


def test_each_part_is_what_the_full_matrix_of_flows_gives(city, base, east, faster):
    shock, old = arsw.Shock(east, travel_time=faster), np.asarray(city.travel_time)
    table, start = arsw.decompose(base, shock).to_frame(), totals(base, old)
    flows, kept = np.asarray(base.commuting_flows() / base.population), np.isfinite(faster)
    gain = flows[kept] @ np.exp(base.params.kappa * (old[kept] - faster[kept]))
    commute = np.average(faster[kept], weights=flows[kept])
    held = [np.log(gain), 0, 0, 0, np.log(commute) - start[-1]]
    plain = arsw.invert(city, arsw.Params(lambda_=0, eta=0))
    for closure in ("closed", "open"):
        moved, total = (
            totals(arsw.counterfactual(at, shock, closure), faster) - start for at in (plain, base)
        )
        parts = table[closure].to_numpy().reshape(5, 4).T
        np.testing.assert_allclose(parts, [held, moved - held, total - moved, total], atol=1e-8)


def test_one_minute_less_on_every_trip_is_all_time_saved(city):
    base = arsw.invert(city.replace(travel_time=city.travel_time + 1), arsw.Params(delta=0, rho=0))
    found = arsw.decompose(base, arsw.Shock(travel_time=city.travel_time), "closed")
    kappa = base.params.kappa
    np.testing.assert_allclose(found.to_frame().loc["utility"].T, [[kappa, 0, 0, kappa]], atol=1e-9)
    assert f"{100 * kappa:.3f}" in repr(found)


def test_a_parts_derivative_matches_finite_differences(base, faster):
    def part(extra):
        found = arsw.decompose(base, arsw.Shock(travel_time=faster + extra), "closed")
        return found.change("utility", "relocation_and_prices")

    expected = (part(1.001) - part(0.999)) / 0.002
    assert jax.grad(part)(1.0) == pytest.approx(float(expected), 1e-4)


def test_a_closure_that_fails_is_named(base, east):
    with pytest.raises(arsw.ConvergenceError, match="In the open city"):
        arsw.decompose(base, arsw.Shock(east), "open", max_steps=2)


def test_the_commands_take_each_variant(city, east, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city = city.replace(wedge=east)
    elasticity = np.linspace(0, 0.2, city.size)
    city.to_frame().assign(floor_supply_elasticity=elasticity).to_csv("blocks.csv")
    pd.DataFrame(city.travel_time, city.index, city.index).to_csv("minutes.csv")
    pd.DataFrame({"wedge": 1 / east}, city.index).to_csv("shock.csv")
    change = "--shock shock.csv --floor-supply-elasticity blocks.csv"
    for command in (f"decompose {change}", f"counterfactual {change}"):
        with pytest.raises(SystemExit, match="0"):
            main([*command.split(), "blocks.csv", "minutes.csv", "--out", "out"])
    shock = arsw.Shock(wedge=1 / east)
    new = arsw.counterfactual(arsw.invert(city), shock, floor_supply_elasticity=elasticity)
    table = pd.read_csv("out/decomposition.csv", index_col=[0, 1])
    assert table.closed["utility", "total"] == pytest.approx(np.log(new.ratio("utility")), 1e-7)
    np.testing.assert_allclose(pd.read_csv("out/blocks.csv").floor_space, new.floor_space, 1e-8)
