"""From a user's files to an appraisal's tables, maps and report."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from four_blocks import EAST, NORTH, command
from matplotlib.collections import LineCollection
from two_lines import LINKS, NEW_LINE, STATIONS, baseline, routed

import jaxarsw as arsw
from jaxarsw.io.results.runs import read_run

TODAY = "blocks.csv --lines links.csv --stations stations.csv --transfer 1 --crs EPSG:32633"


@pytest.fixture
def run(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = city.to_frame().reset_index().assign(pay=np.linspace(900, 1100, city.size))
    for name, table in {"blocks": blocks, "stations": STATIONS, "planned": NEW_LINE}.items():
        table.assign(x=table.x + EAST, y=table.y + NORTH).to_csv(f"{name}.csv", index=False)
    LINKS.replace({"U1": "=<b>U1"}).to_csv("links.csv", index=False)
    return lambda line: command(*line.split())


def report_data(path):
    return json.loads(path.read_text().split('type="application/json">')[1].split("</script>")[0])


def test_appraise_writes_what_python_finds(city, run, tmp_path):
    assert run(f"appraise {TODAY} --new-lines planned.csv --out a --save a.zip") == 0
    times = routed(city, new_lines=NEW_LINE)
    expected, loaded = arsw.appraise(baseline(city, times), times), arsw.load("a.zip")
    np.testing.assert_allclose(loaded.links["value"], expected.links["value"], rtol=1e-6)
    pd.testing.assert_series_equal(loaded.gain, expected.gain)
    for name, table in read_run("a").network.items():
        pd.testing.assert_frame_equal(table, loaded.tables()[name], check_dtype=False)
    assert "'=<b>U1" in (tmp_path / "a/links.csv").read_text() and "<b>" not in loaded._repr_html_()

    links = geopandas.read_file("a/network.gpkg", layer="links")
    assert links.crs == 32633 and list(links["value"]) == list(loaded.links["value"])
    assert links.geometry[0].coords[0] == tuple(loaded.links.loc[0, ["from_x", "from_y"]])
    assert len(geopandas.read_file("a/network.gpkg", layer="stations")) == 8
    assert run("export a --out a.xlsx") == 0
    assert [*pd.read_excel("a.xlsx", None)] == [*loaded.tables(), "summary"]

    assert run("report a") == 0
    data = report_data(tmp_path / "a/report.html")
    values = next(one["values"] for one in data["variables"] if one["name"] == "link_value")
    assert (len(data["map"]["links"]), len(data["map"]["lines"])) == (6, 2)
    assert sum(filter(None, values)) == pytest.approx(100 * loaded.links["value"].sum(), rel=1e-5)
    (tmp_path / "a/links.csv").write_text("line,value\n")
    assert run("report a") == 2


@pytest.mark.slow
def test_a_designed_line_can_be_opened_and_is_drawn(run, tmp_path):
    assert (
        run(f"design {TODAY} --stops 3 --km 1.2 --line-speed 45 --starts 1 --steps 1 --out d") == 0
    )
    assert run(f"traveltimes {TODAY} --new-lines d/line.csv --out t") == 0
    new = "blocks.csv t/minutes.csv --new-minutes t/new_minutes.csv"
    assert run(f"counterfactual {new} --out c --save c.zip") == 0
    designed, opened = (json.loads((tmp_path / at / "summary.json").read_text()) for at in "dc")
    assert opened["utility_ratio"] - 1 == pytest.approx(designed["design"]["gain"], rel=1e-6)
    np.testing.assert_allclose(opened["new_lines"], designed["new_lines"], rtol=0, atol=0.01)
    assert (
        run("report c") == 0 and len(report_data(tmp_path / "c/report.html")["map"]["lines"]) == 2
    )

    assert run(f"scenarios {new} --out s --save s.zip") == 0
    assert arsw.load("s.zip")["new_minutes"].new_lines == arsw.load("c.zip").new_lines

    # Shapes in another system carry the line with them.
    saved = arsw.load("c.zip")
    shapes = geopandas.GeoSeries.from_xy(saved.x, saved.y, index=saved.ids, crs=32633).to_crs(3068)
    ends = geopandas.GeoSeries.from_xy(*np.reshape(saved.new_lines, (-1, 2)).T, crs=32633)
    axes = saved.plot("wage_ratio", shapes=shapes).axes[0]
    drawn = next(each for each in axes.collections if isinstance(each, LineCollection))
    expected = ends.to_crs(3068).get_coordinates() / 1000
    np.testing.assert_allclose(np.vstack(drawn.get_segments()), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("appraise blocks.csv", 2, "no link to value"),
        (f"appraise {TODAY} --level 0.9", 2, "needs --estimate"),
        (f"appraise {TODAY} --new-lines planned.csv --max-steps 1", 3, "did not converge"),
        (f"design {TODAY} --stops 3 --km 1 --new-lines planned.csv", 2, "give it with --start"),
    ],
)
def test_a_failure_writes_nothing(run, tmp_path, capsys, line, status, message):
    assert run(f"{line} --out out") == status
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
