"""Sensitivity against finite differences and closed forms, on the shared city of 40 blocks."""

import json
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_model import outcomes, spillovers

import jaxarsw as arsw
from jaxarsw.analysis import uncertainty
from jaxarsw.city.pairs import costs_at
from jaxarsw.cli.main import main
from jaxarsw.numerics.derivatives import linear

pytestmark = pytest.mark.notices(
    "starts did not converge",
    "That stays so",
    "unstable",
    "support at least",
    "workers are rescaled",
)

PARAMS, SUPPLY, STEP = arsw.Params(eta=0.08), 0.2, 1e-5
EXACT = {"tolerance": 1e-13}
FREE = ["nu", "eta"]
COVARIANCE = pd.DataFrame([[4e-6, -3e-6], [-3e-6, 9e-6]], FREE, FREE)


@pytest.fixture(scope="module")
def changes(city, east):
    return {"productivity": east, "floor_space": 2 - east, "travel_time": 0.9 * city.travel_time}


@pytest.fixture(scope="module")
def study(city, changes):
    base = arsw.invert(city, PARAMS.marked("borrowed", "eta"))
    return arsw.Sensitivity(base, arsw.Shock(**changes), floor_supply_elasticity=SUPPLY)


@pytest.fixture(scope="module")
def solve(city, changes):
    def solve(city=city, floor_supply_elasticity=SUPPLY, shock=(), **params):
        base = arsw.invert(city, PARAMS.replace(**params), **EXACT)
        supply = {"floor_supply_elasticity": floor_supply_elasticity}
        return arsw.counterfactual(base, arsw.Shock(**changes | dict(shock)), **supply, **EXACT)

    return solve


def slope(function):
    return (np.asarray(function(STEP)) - np.asarray(function(-STEP))) / (2 * STEP)


def test_elasticities_by_parameters_match_finite_differences(study, solve):
    table, by_block = study.elasticities(), study.elasticities("workers")
    assert len(table) == 10
    assert table.reinverted.all()
    for name, row in table.iterrows():
        up, down = (solve(**{name: row.value * np.exp(step)}) for step in (STEP, -STEP))
        for outcome, ours in (("utility", row.elasticity), ("workers", by_block[name])):
            expected = np.log(up.ratio(outcome) / down.ratio(outcome)) / (2 * STEP)
            np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-6, err_msg=name)
        of_gain = np.log((up.ratio("utility") - 1) / (down.ratio("utility") - 1)) / (2 * STEP)
        np.testing.assert_allclose(row.gain_elasticity, of_gain, 1e-5, 1e-6, err_msg=name)


def test_elasticities_by_data_and_shocks_match_finite_differences(study, solve, city, changes):
    def rent(new):
        return new.floor_price @ new.floor_space / new.baseline.floor_price.mean()

    direction = np.random.default_rng(0).normal(size=city.size)
    for by, names in (
        ("data", ("floor_price", "workers", "residents", "area")),
        ("shock", arsw.city.shock.FACTORS),
    ):
        table = study.elasticities(rent, by)
        for name in names:

            def log_rent(step, by=by, name=name):
                factor = np.exp(step * direction)
                if by == "shock":
                    return np.log(rent(solve(shock={name: changes.get(name, 1) * factor})))
                return np.log(rent(solve(city.replace(**{name: getattr(city, name) * factor}))))

            assert table[name] @ direction == pytest.approx(slope(log_rent), 1e-5, 1e-8), name


def test_held_fundamentals_in_an_open_city(city, changes):
    base, shock = arsw.invert(city, PARAMS, **EXACT), arsw.Shock(**changes)
    study = arsw.Sensitivity(base, shock, "open", reinvert=False)
    table = study.elasticities()
    assert not table.reinverted.any()
    for name in ("alpha", "epsilon", "nu", "eta", "delta"):

        def population(step, name=name):
            params = PARAMS.replace(**{name: table.value[name] + step})
            before = arsw.counterfactual(base, params=params, **EXACT)
            return arsw.counterfactual(before, shock, "open", **EXACT).ratio("population")

        assert table.derivative[name] == pytest.approx(slope(population), 1e-5), name
    # More floor space everywhere has a closed form.
    p, total = PARAMS, study.elasticities(by="shock").floor_space.sum()
    assert total == pytest.approx(
        (1 - p.alpha * p.beta) / (1 - p.eta - p.beta * (p.lambda_ + p.alpha))
    )
    with pytest.raises(arsw.InputError, match="reinvert=True"):
        study.elasticities(by="data")


def test_the_value_of_floor_space(study, solve, changes):
    table = study.floor_space_values()
    assert list(np.flatnonzero(table.value.isna())) == [7]

    def utility(added):
        factor = 1 + (np.arange(40) == 3) * added / table.floor_space.iloc[3]
        return solve(shock={"floor_space": changes["floor_space"] * factor}).ratio("utility")

    assert table.value.iloc[3] == pytest.approx(slope(utility), 1e-5)


def test_the_value_of_a_minute_counts_every_channel(study, solve, city, changes):
    minutes = np.array(changes["travel_time"])
    pairs = [(0, 0), *np.argwhere((minutes > 1) & (minutes < 8))[:4], np.argwhere(minutes > 1e9)[0]]
    table = study.link_values([(city.ids[i], city.ids[j]) for i, j in pairs])
    for (i, j), value in zip(pairs, table.value, strict=True):

        def utility(saved, i=i, j=j):
            quicker = minutes.copy()
            quicker[i, j] -= 10 * saved
            return solve(shock={"travel_time": quicker}).ratio("utility")

        assert value == pytest.approx(slope(utility) / 10, 1e-5, 1e-10)
    assert (table.iloc[0].drop("reinverted").abs() > 1e-6).all()
    pd.testing.assert_frame_equal(study.link_values(table), table)


def test_listed_times_come_from_any_store():
    times = arsw.computed_times(lambda home, work: 2 * home[0] + work[0], np.arange(5.0)[:, None])
    np.testing.assert_array_equal(costs_at(times, np.array([4, 1]), np.array([0, 3])), [8, 5])


def test_intervals_by_the_delta_method_and_by_draws(study, solve):
    small = COVARIANCE / 1e4  # the two methods agree only where curvature plays no part
    table = study.intervals(small, draws=320, level=0.9)
    slopes = np.array(
        [
            slope(lambda step, n=n: solve(**{n: getattr(PARAMS, n) + step}).ratio("utility"))
            for n in FREE
        ]
    )
    welfare = table.loc["utility"].iloc[0]
    assert welfare.standard_error == pytest.approx(np.sqrt(slopes @ small @ slopes), 1e-5)
    assert welfare.upper - welfare.value == pytest.approx(1.644854 * welfare.standard_error)
    assert (table.failed_draws == 0).all()
    assert table.loc["residents"].iloc[7][["value", "lower", "draws_upper"]].isna().all()
    # The spread of 320 draws has an error of 4%, and their quantiles of 0.12 standard errors.
    assert table.loc["floor_price"].standard_error.iloc[7] == 0  # an empty block keeps its price
    known = table.dropna()
    np.testing.assert_allclose(known.draws_standard_error, known.standard_error, rtol=0.16)
    assert ((known.draws_lower - known.lower).abs() <= 0.5 * known.standard_error).all()


def test_draws_are_solved_exactly_and_failures_are_counted(study, solve):
    wide = pd.DataFrame([[0.5**2]], ["rho"], ["rho"])
    draws = uncertainty.draw_parameters(study._solved.parameters(), wide, 19, 3)[:, 8]
    failed = np.sum(draws < 0)
    assert failed > 0
    with pytest.warns(arsw.DataNotice, match=f"{failed} of 19 draws"):
        row = study.intervals(wide, "utility", draws=19, seed=3).iloc[0]
    each = [solve(rho=rho).ratio("utility") for rho in draws[draws >= 0]]
    assert row.failed_draws == failed
    assert row.draws_standard_error == pytest.approx(np.std(each, ddof=1), 1e-5)
    with pytest.warns(arsw.DataNotice, match="twofold for curved"):
        study.intervals(COVARIANCE, {"curved": lambda new: (new.params.eta - 0.08) ** 2}, draws=32)
    assert uncertainty.batch_size(40) > uncertainty.batch_size(40_000) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.elasticities("welfare"), "no outcome 'welfare'"),
        (lambda s: s.elasticities("wage", by="shock"), "one for each block"),
        (lambda s: s.elasticities(lambda new: new.ratio("wage").mean()), "not a finite number"),
        (lambda s: s.elasticities(lambda new: jnp.sqrt(new.workers).sum()), "no finite deriv"),
        (lambda s: s.link_values([("B01", "nowhere")]), "not among the blocks.*nowhere"),
        (lambda s: s.intervals(COVARIANCE.to_numpy()), "names on both sides"),
        (lambda s: s.intervals(COVARIANCE.rename({"nu": "kappa"})), "'kappa'"),
        (lambda s: s.intervals(COVARIANCE + 1 - np.eye(2)), "semi-definite"),
        (lambda s: s.intervals(COVARIANCE + np.diag([0, np.inf])), "variance of eta"),
        (lambda s: s.intervals(COVARIANCE, level=95), "between 0 and 1"),
    ],
)
def test_bad_requests_are_named(study, call, message):
    with pytest.raises(arsw.InputError, match=message):
        call(study)


def test_a_failed_derivative_raises(study, monkeypatch):
    failed = linear.nan_unless(False, study._gradient(None))
    monkeypatch.setattr("jaxarsw.analysis.linearisation.SolvedShock.reverse", lambda *_: failed)
    with pytest.raises(arsw.ConvergenceError, match="linear solve"):
        study.elasticities("population")


def dense_eigenvalue(result, minutes, closure, supply=0.0):
    """From finite differences of the plain model, in the unknowns that play a part."""
    r, p, minutes = jax.tree.map(np.asarray, result), result.params, np.asarray(minutes)
    state = np.concatenate([r.floor_price, r.productivity, r.amenity, [r.population]])
    free = np.concatenate(
        [r.floor_space, r.workers * p.lambda_, r.residents * p.eta, [closure == "open"]]
    ).astype(bool)
    state[: r.size][r.floor_price == 0] = 1

    def drift(move):
        moved = state.copy()
        moved[free] *= np.exp(move)
        price, productivity, amenity = moved[:-1].reshape(3, -1)
        city = outcomes(price, productivity, amenity, moved[-1], minutes, p)
        homes = (amenity / price ** (1 - p.beta)) ** p.epsilon
        utility = (homes @ np.exp(-p.nu * minutes) @ city.wage**p.epsilon) ** (1 / p.epsilon)
        implied = [
            city.spending / price ** float(supply),
            spillovers(minutes, p.delta, city.workers, r.area, True) ** p.lambda_,
            spillovers(minutes, p.rho, city.residents, r.area, True) ** p.eta,
            [utility * moved[-1]],
        ]
        return np.log(np.concatenate(implied)[free] / moved[free])

    columns = [slope(lambda step, unit=unit: drift(step * unit)) for unit in np.eye(free.sum())]
    return np.linalg.eigvals(np.column_stack(columns)).real.max()


@pytest.mark.parametrize(
    ("params", "closure", "supply"),
    [
        (PARAMS, "closed", 0.3),
        (arsw.Params(), "closed", 0),
        (arsw.Params(lambda_=0, eta=0), "closed", 0.5),
        (arsw.Params(lambda_=0, eta=0), "open", 0),
    ],
)
def test_the_leading_eigenvalue_is_the_dense_one(city, changes, params, closure, supply):
    base, shock = arsw.invert(city, params), arsw.Shock(**changes)
    report = arsw.stability(base, shock, closure, floor_supply_elasticity=supply)
    expected = dense_eigenvalue(report.equilibria[0], shock.travel_time, closure, supply)
    assert report.eigenvalue == pytest.approx(expected, abs=1e-7)
    assert report.stable


def test_a_unique_equilibrium_is_found_from_every_start(city):
    report = arsw.stability(arsw.invert(city, PARAMS), starts=4)
    assert list(report.to_frame().starts) == [4]
    assert not report.warnings


def test_an_unstable_city_has_other_equilibria(city):
    base = arsw.invert(city, arsw.Params(eta=0.25))
    with pytest.warns(arsw.DataNotice, match="is unstable"):
        report = arsw.stability(base, starts=3)
    table = report.to_frame()
    assert table.starts[0] == 0 < table.eigenvalue[0]
    assert table.starts.sum() == 3
    for row, other in enumerate(report.equilibria):
        expected = dense_eigenvalue(other, city.travel_time, "closed")
        assert table.eigenvalue[row] == pytest.approx(expected, abs=1e-7)
    assert (table.eigenvalue[1:] < 0).all()
    assert "2 of 2 starts did not" in arsw.stability(base, starts=2, max_steps=1).warnings[-1]


def test_the_reference_city_is_near_tipping(data):
    city = arsw.read_city(data / "tipping/blocks.csv", data / "tipping/minutes.csv")
    factors = pd.read_csv(data / "tipping/east_productivity.csv", dtype={"id": str}).set_index("id")
    with pytest.warns(arsw.DataNotice, match="near tipping"):
        report = arsw.stability(arsw.invert(city), arsw.Shock(**factors.loc[city.index]))
    assert report.stable


@pytest.fixture
def run(city, changes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    city.to_frame().to_csv("blocks.csv")
    for name, minutes in (("old", city.travel_time), ("new", changes["travel_time"])):
        pd.DataFrame(np.asarray(minutes), city.index, city.index).to_csv(f"{name}.csv")
    factors = {name: changes[name] for name in ("productivity", "floor_space")}
    pd.DataFrame(factors, city.index).to_csv("shock.csv")
    Path("links.csv").write_text(f"to_id;from_id\n{city.ids[1]};{city.ids[0]}\n")

    def run(command, *options, **estimate):
        fit = {"format": 1, "converged": True, "parameters": PARAMS.to_dict(), "free": FREE}
        fit["covariance"] = COVARIANCE.to_numpy().tolist()
        Path("fit.json").write_text(json.dumps(fit | estimate))
        scenario = f"--shock shock.csv --new-minutes new.csv --floor-supply-elasticity {SUPPLY}"
        with pytest.raises(SystemExit) as stop:
            main([command, "blocks.csv", "old.csv", *scenario.split(), "--out", "o", *options])
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_the_command_writes_what_python_returns(run, study, city):
    options = "--estimate fit.json --links links.csv --outcome wage --draws 5"
    status, printed = run("sensitivity", *options.split())
    assert status == 0, printed
    for name, table in {
        "by_parameter": study.elasticities(),
        "by_data": study.elasticities(by="data"),
        "by_shock": study.elasticities(by="shock"),
        "outcomes": study.elasticities("wage"),
        "floor_space": study.floor_space_values(),
        "links": study.link_values([city.ids[:2]]),
        "intervals": study.intervals(COVARIANCE, draws=5),
    }.items():
        written = pd.read_csv(f"o/{name}.csv")[table.columns]
        np.testing.assert_allclose(written.astype(float), table.astype(float), 1e-6, 1e-9)
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["interval"]["lower"] < summary["utility_ratio"] < summary["interval"]["upper"]
    assert summary["reinverted"] is summary["stability"]["stable"] is True
    assert Path("o/sensitivity.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "estimate", "message"),
    [
        (["--set", "nu=0.05"], {}, "The estimate of nu is 0.0987"),
        ([], {"format": 2}, "has format 2"),
        ([], {"free": None}, "is not an estimate"),
        ([], {"converged": False}, "converged"),
        ([], {"covariance": [[1, 0], [0, None]]}, "fit.json: The variance of eta"),
        ([], {"covariance": [[1]]}, "2 rows of 2 numbers"),
        (["--links", "shock.csv"], {}, "shock.csv has no column from_id"),
    ],
)
def test_the_command_refuses_bad_input(run, options, estimate, message):
    status, printed = run("sensitivity", "--estimate", "fit.json", *options, **estimate)
    assert (status, Path("o").exists()) == (2, False)
    assert message in printed


def test_the_stability_command(run, study):
    status, printed = run("stability", "--set", "eta=0.08", "--starts", "2")
    assert status == 0, printed
    expected = dense_eigenvalue(study.result, study._solved.shock.travel_time, "closed", SUPPLY)
    assert json.loads(Path("o/summary.json").read_text())["eigenvalue"] == pytest.approx(expected)
    assert list(pd.read_csv("o/equilibria.csv").starts) == [2]
    assert pd.read_csv("o/mode.csv").share.sum() == pytest.approx(1)


def test_the_best_plan_beats_an_even_spread(monkeypatch, tmp_path):
    folder = Path(__file__).resolve().parents[2] / "experiments"
    monkeypatch.syspath_prepend(folder)
    options = ["--geometry", "synthetic", "--blocks", "40", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["floor_budget", *options])
    runpy.run_path(str(folder / "floor_budget.py"), run_name="__main__")
    table = pd.read_csv(tmp_path / "floor_budget/floor_budget.csv", index_col="plan")
    gain, p = table.utility_ratio - 1, arsw.Params()
    assert gain.proportional == pytest.approx(1.05 ** (1 - p.alpha * p.beta) - 1)
    assert gain.best > 1.1 * max(gain.even, gain.proportional)
    assert table.best_use_over_mean.best < 1.01
