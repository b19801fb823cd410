"""Columns and totals under other names give the clean table's result, or advice that does."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw import trade
from jaxarsw.cli.main import main
from jaxarsw.io.trade import open_sectors


@pytest.fixture
def clean():
    """Log trade falls by 1 with log distance, and rises by 0.4 with an agreement."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([list("ABCDEF")] * 2).to_frame(
        False, ["exporter", "importer"]
    )
    table["distance"] = rng.uniform(100, 4000, 36)
    table["rta"] = 1 * (table["distance"] * rng.uniform(0.5, 2, 36) < 1500)
    sizes = np.outer(*rng.uniform(1, 5, (2, 6))).ravel()
    return table.assign(trade=1e5 * sizes * np.exp(0.4 * table["rta"]) / table["distance"])


def slopes(table, **options):
    return pytest.approx(list(trade.gravity(arsw.read_trade(table, **options)).params))


def with_total(table, name, ends=("exporter", "importer"), home=True):
    counted = table if home else table.query("exporter != importer")
    sums = [counted.groupby(end, as_index=False)["trade"].sum() for end in ends]
    return (
        pd.concat([table, *sums]).fillna({"exporter": name, "importer": name}).round({"trade": 0})
    )


@pytest.mark.parametrize("name", ["distw", "DistCap", "distance (km)"])
def test_distance_is_read_under_its_usual_names(clean, name):
    table = clean.rename(columns={"distance": name})
    with pytest.warns(arsw.DataNotice, match="distance is read from"):
        assert slopes(table) == [-1, 0.4]
    assert slopes(table, covariates=[name, "rta"]) == [-1, 0.4]


@pytest.mark.parametrize(
    ("ours", "yours", "message"),
    [
        ("distance", "geo_dist", 'looks like distance.*{"distance": "geo_dist"}'),
        ("distance", "Entfernung", "no column distance.*columns="),
        ("rta", "fta_wto", 'looks like agreement.*{"agreement": "fta_wto"}'),
        ("rta", "contig", "looks like border"),
        ("exporter", "isoexp", '{"exporter": "NAME"}'),
    ],
)
def test_a_column_by_another_name_is_refused_until_it_is_named(clean, ours, yours, message):
    table = clean.rename(columns={ours: yours})
    with pytest.raises(arsw.InputError, match=message):
        arsw.read_trade(table)
    assert slopes(table, columns={ours: yours}) == [-1, 0.4]


def test_other_columns_are_ignored_unless_they_look_like_an_absent_one(clean):
    assert slopes(clean.assign(distw=1, fta=1, gdp_o=2, district="x")) == [-1, 0.4]
    with pytest.raises(arsw.InputError, match="'theta_j' looks like theta"):
        open_sectors(pd.DataFrame({"sector": ["a"], "theta_j": 8}))


@pytest.mark.parametrize(
    ("name", "how", "why"),
    [
        ("World", {}, "name"),
        ("TOTAL", {}, "name"),
        ("Erde", {}, "flows"),
        ("000", {"home": False}, "flows"),
        ("Z", {"ends": ["importer"]}, "flows"),
    ],
)
def test_a_total_by_any_name_is_refused_until_it_is_left_out(clean, name, how, why):
    table = with_total(clean, name, **how)
    with pytest.raises(arsw.InputError, match=f"{name} is a total, by its {why}.*leave_out"):
        arsw.read_trade(table)
    with pytest.warns(arsw.DataNotice, match=f"rows of {name} are left out"):
        flows = arsw.read_trade(table, leave_out=[name])
    np.testing.assert_array_equal(flows.values.ravel(), clean["trade"].round())


def test_totals_of_sectors_and_of_a_frame_are_refused_unless_confirmed(clean):
    parts = {"food": clean["trade"], "cars": clean["distance"]}
    parts["goods"] = sum(parts.values())
    table = pd.concat(clean.assign(sector=name, trade=part) for name, part in parts.items())
    with pytest.raises(arsw.InputError, match="goods is a total"):
        arsw.read_trade(table)
    assert len(arsw.read_trade(table, as_listed=True).sectors) == 3
    frame = clean.pivot_table(
        "trade", "exporter", "importer", "sum", margins=True, margins_name="Z"
    )
    with pytest.raises(arsw.InputError, match="Z seems to be a total"):
        trade.gains_from_trade(frame)
    assert len(trade.Flows(frame, frame.index).countries) == 7
    # The rest of the world is a place, and three like countries are no sums of each other.
    names = ["A", "B", "Rest of the World"]
    trade.Flows(pd.DataFrame(1 + 5 * np.eye(3), names, names))


def test_the_command_follows_its_own_advice(clean, tmp_path, capsys):
    table = with_total(clean, "World").rename(columns={"distance": "geo_dist"})
    table.to_csv(tmp_path / "flows.csv", index=False)
    words = ["trade", "gravity", str(tmp_path / "flows.csv"), "--out", str(tmp_path / "out")]
    for status in (2, 2, 0):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert stop.value.code == status
        advice = re.search(r"(--column|--leave-out)\s+([\w=]+)", capsys.readouterr().err)
        words += advice.groups() if advice else ()
    found = json.loads((tmp_path / "out/summary.json").read_text())["coefficients"]
    assert [row["coefficient"] for row in found] == pytest.approx([-1, 0.4], abs=2e-3)


def test_the_clustered_error_allows_for_pairs_that_share_a_country(clean):
    noisy = clean.assign(trade=clean["trade"] * np.random.default_rng(1).lognormal(0, 0.3, 36))
    fit = trade.gravity(arsw.read_trade(noisy, covariates=["distance"]), "ols")
    rows = noisy.query("exporter != importer")
    ends = [pd.get_dummies(rows[end]).to_numpy(float) for end in ("exporter", "importer")]
    x, y = np.column_stack([np.log(rows["distance"]), *ends]), np.log(rows["trade"]).to_numpy()
    own = np.linalg.pinv(x)[0] * (y - x @ np.linalg.lstsq(x, y)[0])
    first, second = (end @ end.T for end in ends)
    variance = max(own @ same @ own for same in (np.maximum(first, second), first, second))
    assert fit.coefficients["clustered_error"].item() == pytest.approx(np.sqrt(variance * 6 / 5))
