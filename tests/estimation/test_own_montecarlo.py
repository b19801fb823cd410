"""The Monte Carlo on a user's own study. Most tests simulate and invert, and estimate nothing."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.estimation.montecarlo import study_simulation as simulation
from jaxarsw.estimation.montecarlo.study_design import SpatialNoise
from jaxarsw.io.results.resume import digest_of

TRUTH = arsw.Params(nu=0.07, epsilon=5, lambda_=0.05, delta=0.15, eta=0.05, rho=0.25)
OPTIONS = {"own_block": True, "conley": 0}


def simulated(design, seed=0):
    return simulation.Simulation(design, seed, lambda _: None)


def log_changes(episode, params=TRUTH):
    """By id and side, from the cities alone."""
    names = ["production_fundamentals", "residential_fundamentals"]
    old, new = (arsw.invert(c, params).to_frame()[names] for c in (episode.before, episode.after))
    return np.log(new.where(new > 0) / old.where(old > 0))


@pytest.fixture(scope="module")
def km(city):
    return pd.Series(np.hypot(city.x, city.y) / 1000, city.index)


@pytest.fixture(scope="module")
def periods(city, km):
    """Twice the city gets faster, with a trend and residuals, and its first block doubles."""
    base, random, cities = arsw.invert(city, TRUTH), np.random.default_rng(0), [city]
    for turn in (1, 2):
        logs = turn * 0.1 * km.to_numpy() + 0.03 * random.standard_normal((2, city.size))
        logs[:, 0] += np.log(2)
        minutes = np.asarray(city.travel_time) * 0.8**turn
        new = arsw.counterfactual(base, arsw.Shock(*np.exp(logs), travel_time=minutes))
        seen = {name: getattr(new, name) for name in ("floor_price", "workers", "residents")}
        cities.append(city.replace(**seen, travel_time=minutes))
    return cities


@pytest.fixture(scope="module")
def design(periods, km):
    episodes = [arsw.Episode(*periods[at : at + 2], km[1:], 4, controls=km) for at in (0, 1)]
    return arsw.StudyDesign(episodes, None, OPTIONS, TRUTH)


@pytest.mark.parametrize("links", [[(0, 1), (1, 2)], [(1, 2), (0, 1)], [(0, 2), (1, 2)]])
def test_residuals_give_way_to_noise_and_the_rest_stays(design, periods, km, links):
    episodes = [arsw.Episode(periods[a], periods[b], km[1:], 4, controls=km) for a, b in links]
    drawn, _ = simulated(design.replace(episodes=episodes, noise=1e-9, reach=0)).draw(0)
    for seen, again in zip(episodes, drawn, strict=True):
        np.testing.assert_array_equal(again.after.travel_time, seen.after.travel_time)
        for (_, old), (_, new) in zip(
            *(log_changes(e).items() for e in (seen, again)), strict=True
        ):
            inside = old[1:].dropna().index
            trend = np.polyval(np.polyfit(km[inside], old[inside], 1), km)
            # The first block is not in the sample, and keeps the change that was seen.
            gaps = new - np.r_[old.iloc[0], trend[1:]]
            assert gaps.count() > 25 and gaps.std() < 1e-7 < 0.01 < (old - trend)[1:].std()


def test_noise_is_new_each_time_and_by_default_like_the_residuals(design, km):
    def residuals(episode):
        change = log_changes(episode).iloc[1:, 1].dropna()
        return change - np.polyval(np.polyfit(km[change.index], change, 1), km[change.index])

    study = simulated(design)
    seen, draws = residuals(design.episodes[1]), [study.draw(n)[0][1] for n in range(12)]
    drawn = np.array([residuals(episode) for episode in draws])
    assert drawn.std() == pytest.approx(seen.std(ddof=0), rel=0.12)
    assert np.abs(np.corrcoef([seen, *drawn]) - np.eye(13)).max() < 0.65
    np.testing.assert_array_equal(study.draw(3)[0][1].after.workers, draws[3].after.workers)
    assert (simulated(design, 1).draw(3)[0][1].after.workers != draws[3].after.workers).any()


@pytest.mark.parametrize("truth", [TRUTH, {"own_block": True}])
def test_the_truths_own_block_makes_the_data_whatever_is_estimated(design, truth, monkeypatch):
    monkeypatch.setattr(simulation, "estimate", lambda *_, **how: SimpleNamespace(params=TRUTH))
    quiet = design.replace(episodes=design.episodes[:1], noise=0.01, reach=0, truth=truth)
    same, mixed = simulated(quiet), simulated(quiet.replace(options={"conley": 0}))
    np.testing.assert_allclose(*(x.draw(0)[0][0].after.workers for x in (same, mixed)))
    assert mixed.notes[-1].startswith("The simulation counts") and mixed.notes[:-1] == same.notes
    assert not mixed.options.get("own_block")


def test_a_violation_moves_the_nearest_quarter(design, km):
    quiet = design.replace(episodes=design.episodes[:1], noise=1e-9)
    true, false = (simulated(quiet.replace(violation=v)).draw(0)[0][0] for v in (None, 0.1))
    added = (log_changes(false) - log_changes(true)).iloc[1:, 1].dropna()
    near = km[added.index] < km[added.index].quantile(0.25)
    np.testing.assert_allclose(added - added.min(), 0.1 * near, atol=1e-7)


def test_targets_are_drawn_around_the_simulated_city(design, periods):
    targets = arsw.Targets(periods[1], log_wage_variance=5.0)  # far from the model's value
    study, gaps = simulated(design.replace(targets=targets, noise=0.1)), []
    for episodes, drawn in map(study.draw, range(8)):
        assert drawn.city is episodes[0].after
        wage = np.asarray(arsw.invert(drawn.city, TRUTH).wage)
        gaps.append(drawn.log_wage_variance / np.log(wage[wage > 0]).var() - 1)
    assert 0.004 < np.sqrt(np.mean(np.square(gaps))) < 0.02


@settings(max_examples=6)
@given(st.floats(0.01, 1), st.floats(0, 1), st.floats(50, 5000))
def test_noise_has_the_covariance_that_it_states(size, shared, reach):
    random = np.random.default_rng(0)
    places = random.uniform(0, 2000, (8, 2))[[0, *range(8)]]  # two blocks in one place
    draw = SpatialNoise(size, shared, reach).sampler(places)
    metres = np.linalg.norm(places[:, None] - places, axis=2)
    expected = shared * np.exp(-metres / reach) + (1 - shared) * np.eye(9)
    found = np.cov([draw(random) for _ in range(4000)], rowvar=False) / size**2
    np.testing.assert_allclose(found, expected, atol=0.1)


@pytest.mark.parametrize("shared", [0, 0.5])
def test_correlation_is_read_off_residuals(shared):
    random = np.random.default_rng(0)
    places = random.uniform(0, 10_000, (700, 2))
    found = SpatialNoise.like(SpatialNoise(0.2, shared, 400).sampler(places)(random), places)
    assert found.size == pytest.approx(0.2, rel=0.1)
    assert found.shared == pytest.approx(shared, rel=0.4)
    assert not shared or 200 < found.reach < 800


def test_every_part_of_a_design_names_its_resume_file(design, periods, km):
    first = design.episodes[0]
    changes = {
        "episodes": [arsw.Episode(first.before, first.after, km[1:], 4, controls=km**2)],
        "targets": arsw.Targets(periods[0], 0.5),
        "options": OPTIONS | {"cluster": km // 0.2},
        "truth": {"eta": 0.0},
        "noise": 0.1,
        "reach": 100,
        "shared": 0.3,
        "violation": km,
    }
    design = design.replace(episodes=[first])
    assert set(changes) == set(vars(design))
    others = [design, design.replace(), *(design.replace(**{k: v}) for k, v in changes.items())]
    assert len({digest_of(each, 0, "0.3.0") for each in others}) == len(others) - 1
    with pytest.raises(arsw.InputError, match="Leave out folder"):
        digest_of(design.replace(options={"start": print}), 0, "0.3.0")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"episodes": [1]}, "list of Episodes"),
        ({"options": {"cutoff": 1}}, "options has cutoff"),
        ({"options": {"conley": -1}}, "conley is -1"),
        ({"truth": {"lamda": 0}}, "truth has lamda"),
        ({"truth": {"epsilon": 0.5}}, "epsilon"),
        ({"noise": 20}, "0.02 for 2%"),
        ({"noise": 0}, "above 0"),
        ({"reach": -1}, "reach is -1"),
        ({"shared": np.nan}, "shared is nan"),
        ({"violation": "much"}, "violation is 'much'"),
        ({"violation": pd.Series({"nowhere": 0.1})}, "names block nowhere"),
    ],
)
def test_a_bad_design_is_refused(design, changes, cause):
    with pytest.raises(arsw.InputError, match=cause):
        simulated(design.replace(**changes))._row(0)


@pytest.mark.slow
@pytest.mark.notices("Replication 3 failed", "weakly identified", "so many and so weak")
def test_replications_are_what_estimate_gives_on_their_data(design, tmp_path, monkeypatch):
    design = design.replace(episodes=design.episodes[:1], noise=0.002, reach=0)
    design = design.replace(options=OPTIONS | {"free": ["lambda", "eta"]})
    result = arsw.monte_carlo(design, 3, folder=tmp_path)
    study, table = simulated(design), result.to_frame()
    for number, row in table.iterrows():
        fit = arsw.estimate(*study.draw(number), **study.options)
        assert fit.params.delta == TRUTH.delta
        np.testing.assert_allclose(
            row[["eta", "eta_low", "eta_high", "j_p_value", "robust_p_value"]].astype(float),
            [
                fit.params.eta,
                *fit.intervals().loc["eta"],
                fit.j_test.p_value,
                fit.robust_test({"lambda_": TRUTH.lambda_, "eta": TRUTH.eta}).p_value,
            ],
            rtol=1e-3,
        )
        assert row.eta_robust_excludes_zero == (fit.robust_test({"eta": 0}).p_value < 0.05)
    result.save(tmp_path / "saved.zip")
    assert repr(arsw.load(tmp_path / "saved.zip")) == repr(result)

    def fail(*_):
        raise arsw.ConvergenceError("No equilibrium.")

    monkeypatch.setattr(simulation, "settle", fail)
    longer = arsw.monte_carlo(design, 4, folder=tmp_path)
    assert longer.failed == [3] and longer.to_frame().note[3] == "No equilibrium."
    np.testing.assert_array_equal(longer.to_frame().eta[:3], table.eta)


@pytest.mark.slow
def test_the_command_runs_a_study_file(periods, km, tmp_path, capsys):
    lines = ["format = 1", "own_block = true", "conley = 0", 'free = ["lambda", "eta"]']
    for name, city in zip("ab", periods, strict=False):
        city.to_frame().assign(distance=km[1:]).to_csv(tmp_path / f"{name}.csv")
        np.save(tmp_path / f"{name}.npy", city.travel_time)
        lines += [f"[periods.{name}]", f'blocks = "{name}.csv"', f'minutes = "{name}.npy"']
    lines += ["[[episodes]]", 'before = "a"', 'after = "b"', "cells = 4"]
    (study := tmp_path / "study.toml").write_text("\n".join(lines))
    options = "--replications 2 --set eta=0.02 --noise 0.002 --reach 0 --violation 0.1"
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "montecarlo",
                "--study",
                str(study),
                *options.split(),
                "--out",
                str(out := tmp_path / "out"),
            ]
        )
    assert stop.value.code == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["statistics"]["eta"]["mean"] == pytest.approx(0.02, abs=0.01)
    assert summary["rejections"]["j_test"] < summary["violation"]["rejections"]["j_test"] == 1
    assert imread(out / "violation_coverage.png").std() > 0.05
    assert "Replications 1 to 2 of 2" in capsys.readouterr().err
