"""Many scenarios give what a loop over `counterfactual` gives."""

import json
import warnings
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.analysis import batched
from jaxarsw.analysis import scenarios as module
from jaxarsw.cli.main import main

pytestmark = pytest.mark.notices("failed, and is not ranked", "owes its rank")


@pytest.fixture(scope="module")
def plans(city, east):
    return {
        "boom": arsw.Shock(productivity=east),
        "=parks": arsw.Shock(amenity=1.2),
        "line": lambda: arsw.Shock(travel_time=0.9 * np.asarray(city.travel_time)),
        "towers": lambda: arsw.Shock(floor_space=east, wedge=1 / east),
        "desert": arsw.Shock(productivity=0.0),
        "short": arsw.Shock(amenity=[1.0, 2.0]),
    }


@pytest.mark.parametrize(("closure", "together"), [("closed", False), ("open", True)])
def test_results_and_ranks_are_those_of_a_loop(base, plans, monkeypatch, closure, together):
    if together:  # four shocks keep the times, and take two batches
        monkeypatch.setattr(module, "LARGEST_UNBATCHED", 0)
        monkeypatch.setattr(batched, "_WIDEST", 3)
    lines = []
    with pytest.warns(arsw.DataNotice, match="'desert' failed"):
        ranked = arsw.scenarios(
            base, plans, closure, floor_supply_elasticity=0.1, progress=lines.append
        )
    assert lines[0].endswith("0 of 6 done. Now: boom")
    assert any("boom, =parks" in line for line in lines) == together
    table, gains = ranked.to_frame(), {}
    for name in ("boom", "=parks", "line", "towers"):
        shock = plans[name]() if callable(plans[name]) else plans[name]
        new = arsw.counterfactual(base, shock, closure, floor_supply_elasticity=0.1)
        pd.testing.assert_frame_equal(ranked[name].to_frame(), new.to_frame(), rtol=1e-8)
        assert jax.tree.structure(ranked[name]) == jax.tree.structure(new)
        assert table.loc[name, "tipped"] == bool(new.tipped)
        gains[name] = float(new.ratio("utility") * new.ratio("population"))
    assert list(table.index[:4]) == sorted(gains, key=gains.get, reverse=True)
    assert list(table["rank"][:4]) == [1, 2, 3, 4]
    failed = table.loc[["desert", "short"]]
    assert failed[["rank", *module.RATIOS]].isna().all(axis=None)
    assert not failed["converged"].any()
    assert "did not converge" in failed["problem"]["desert"]
    with pytest.raises(arsw.ConvergenceError, match="desert"):
        ranked["desert"]


def test_mean_changes_have_closed_forms(base):
    """One factor on productivity everywhere moves every wage and price by that factor."""
    row = arsw.scenarios(base, {"all": arsw.Shock(productivity=1.1)}).to_frame().loc["all"]
    expected = [1.1 ** float(base.params.beta), 1, 1.1, 1.1]
    np.testing.assert_allclose(row[list(module.RATIOS)].astype(float), expected, rtol=1e-8)


def test_a_line_is_released_before_the_next_is_made(base, city):
    held = []

    def line():
        assert all(matrix() is None for matrix in held)
        shock = arsw.Shock(travel_time=0.9 * np.asarray(city.travel_time))
        held.append(weakref.ref(shock.travel_time))
        return shock

    assert len(arsw.scenarios(base, dict.fromkeys("abc", line)).results) == 3


def test_a_scenario_that_tips_is_named(city):
    minutes = np.asarray(city.travel_time) * (1 - np.eye(city.size)) + 0.01
    coarse = arsw.invert(city.replace(travel_time=10 * minutes), arsw.Params(eta=0.3))
    shock = arsw.Shock(amenity=np.linspace(1, 1.1, city.size))
    with pytest.warns(arsw.DataNotice, match="Scenario 'parks': .*spillovers"):
        ranked = arsw.scenarios(coarse, {"parks": shock})
    assert ranked.to_frame()["tipped"].all()
    assert "TIPS" in str(ranked)


def test_a_ranking_is_saved_exported_and_drawn(base, plans, tmp_path):
    ranked = arsw.scenarios(base, plans)
    ranked.save(tmp_path / "all.zip")
    loaded = arsw.load(tmp_path / "all.zip")
    pd.testing.assert_frame_equal(loaded.to_frame(), ranked.to_frame())
    pd.testing.assert_frame_equal(loaded["line"].to_frame(), ranked["line"].to_frame())
    for suffix, read in {"xlsx": pd.read_excel, "parquet": pd.read_parquet}.items():
        ranked.export(tmp_path / f"all.{suffix}")
        assert read(tmp_path / f"all.{suffix}")["rank"].count() == 4
    assert "FAILED" in ranked._repr_html_()
    labels = [label.get_text() for label in ranked.plot().axes[0].get_yticklabels()]
    assert (labels[0], labels[-1]) == ("=parks", "short (failed)")


@pytest.mark.parametrize(
    ("shocks", "how", "said"),
    [
        ({}, {}, "at least one"),
        ({"a": 1.1}, {}, "must be a Shock"),
        ({1: arsw.Shock}, {}, "must be text"),
        ({"a": arsw.Shock}, {"closure": "shut"}, "closure"),
        ({"a": arsw.Shock}, {"floor_supply_elasticity": -1}, "floor_supply_elasticity"),
    ],
)
def test_what_all_scenarios_share_is_refused_at_once(base, shocks, how, said):
    with warnings.catch_warnings(action="error"), pytest.raises(arsw.InputError, match=said):
        arsw.scenarios(base, shocks, **how)


def test_the_command_writes_the_others_when_one_fails(base, city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city.to_frame().to_csv("b.csv")
    for folder, factor in {"now": 1, "fast": 0.9, "slow": 1.1}.items():
        (tmp_path / folder).mkdir()
        np.save(f"{folder}/m.npy", factor * np.asarray(city.travel_time))
    pd.DataFrame({"id": city.ids, "amenity": 1.5}).to_csv("parks.csv", index=False)
    (tmp_path / "typo.csv").write_text("id,amenity\nB01,much\n")

    def status(options):
        with pytest.raises(SystemExit) as stop:
            main(f"scenarios b.csv now/m.npy {options} --out out".split())
        return stop.value.code

    assert status("--shock typo.csv") == status("--shock none.csv") == status("") == 2
    assert status("--shock parks.csv --new-minutes fast/m.npy --shock typo.csv") == 2
    assert list(pd.read_csv("out/scenarios.csv")["converged"]) == [True, True, False]
    both = "--shock both=parks.csv --new-minutes both=fast/m.npy"
    assert status(f"{both} --new-minutes slow/m.npy --new-minutes fast/m.npy") == 0
    found = json.loads((tmp_path / "out/summary.json").read_text())["scenarios"]
    assert list(found) == ["both", "fast/m.npy", "slow/m.npy"]
    new = arsw.counterfactual(base, arsw.Shock(travel_time=0.9 * np.asarray(city.travel_time)))
    assert found["both"]["utility_ratio"] == pytest.approx(1.5 * float(new.ratio("utility")))
    assert len(pd.read_csv("out/scenarios_blocks.csv")) == 120
