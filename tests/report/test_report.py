"""Figures, tables in notebooks, and what the report refuses."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from four_blocks import AWKWARD, STORED, command, squares, stored, write_folder
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.results import NAMES, MonteCarlo, failed_row, first_columns
from jaxarsw.estimation.reduced_form import TreatmentEffects
from jaxarsw.report.geometry import Geometry
from jaxarsw.report.profiles import find_centre, gradient


def test_a_map_colours_each_block_and_leaves_holes():
    new = stored("counterfactual", ids=AWKWARD)
    figure = new.plot("workers_ratio", shapes=squares(AWKWARD), centre=AWKWARD[2])
    (canvas := FigureCanvasAgg(figure)).draw()  # this fails if an id is read as mathematics
    pixels = np.asarray(canvas.buffer_rgba()).astype(int)[::-1]

    def colour(east, north):
        x, y = figure.axes[0].transData.transform((390 + east, 5820 + north))
        return pixels[int(y), int(x), :3]

    gain, loss, no_jobs, hole = colour(0.3, 0), colour(1, 0), colour(2.3, 0), colour(0, 0)
    assert gain[0] > gain[2] + 50
    assert loss[2] > loss[0] + 50
    assert (no_jobs.tolist(), hole.tolist()) == ([184] * 3, [255] * 3)
    assert figure.axes[1].get_xlabel() == f"km from block {AWKWARD[2]}"
    assert "residual" not in figure.get_supxlabel()


def test_without_coordinates_blocks_are_ranked():
    figure = stored("inversion", x=None, y=None).plot("wage")
    (axes,) = figure.axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [0.877558, 0.937388, 1.21564], 1e-5)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("names", "centre", "cause"),
    [(["rent"], None, "no variable 'rent'"), ([], "Spandau", "Spandau is no block")],
)
def test_a_plot_refuses_unknown_names(names, centre, cause):
    with pytest.raises(arsw.InputError, match=cause):
        stored("inversion").plot(*names, centre=centre)


def test_a_gradient_recovers_a_known_slope():
    distances = np.random.default_rng(0).uniform(0, 20, 5000)
    values = np.where(np.arange(5000) % 7, 5 - 0.2 * distances, np.nan)
    line = gradient(values, distances)
    np.testing.assert_allclose(line["median"], 5 - 0.2 * line["at"])
    assert (line["upper"] - line["lower"]).mean() == pytest.approx(0.2 * 20 / 30 / 2, rel=0.1)


@pytest.mark.parametrize("system", [32633, 4326, 3857, "+proj=utm +zone=33 +units=us-ft"])
def test_distances_are_kilometres_in_any_coordinate_system(system):
    table = stored("inversion").to_frame()
    geometry = Geometry.of(table, squares(table.index).iloc[::-1].geometry.to_crs(system))
    jobs_centre = np.array([30 + 2 * 20, 20]) / 120
    expected = np.hypot(*(table[["x", "y"]].to_numpy() / 1000 - jobs_centre).T)
    np.testing.assert_allclose(find_centre(table, geometry).distances, expected, rtol=1e-4)


def test_a_block_without_a_shape_is_a_point_only_in_the_same_coordinates():
    table = stored("inversion").to_frame()
    shapes = squares(table.index).iloc[::-1].geometry.where(np.arange(4) < 3, None)
    with pytest.warns(arsw.DataNotice, match="other coordinates"):
        assert Geometry.of(table, shapes).placed.tolist() == [True, True, True, False]
    moved = table.assign(x=table.x + 390_000, y=table.y + 5_820_000)
    assert Geometry.of(moved, shapes).points[3].tolist() == [392, 5821]


def test_notebooks_show_tables_in_which_ids_stay_text():
    base = stored("inversion", ids=AWKWARD)
    for result in (base, base.city.replace(ids=AWKWARD), stored("counterfactual", ids=AWKWARD)):
        page = result._repr_html_()
        assert tuple(pd.read_html(io.StringIO(page))[-1].iloc[:, 0]) == AWKWARD
    assert "+1.943%" in page
    assert "0.070103" in stored("estimate")._repr_html_()


def test_other_results_show_as_tables_too():
    terms = {"outcome": "<b>rent</b>", "term": ["0 to 1"], "estimate": 0.25, "p_value": 0.01}
    samples = pd.DataFrame({"blocks": [40]}, ["<b>rent</b>"])
    effects = TreatmentEffects(pd.DataFrame(terms).assign(standard_error=0.1), samples, ("<b>",))
    row = dict.fromkeys(first_columns(NAMES), 0.125) | {
        "replication": 0,
        "converged": True,
        "note": "",
    }
    replications = MonteCarlo(arsw.Params(), 0, (row, failed_row(1, "", NAMES)))
    assert "<td>0.25</td>" in effects._repr_html_()
    assert "<b>" not in effects._repr_html_()
    assert "<td>0.125</td>" in replications._repr_html_()
    assert "Replication 1 failed" in replications._repr_html_()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "newer jaxarsw"),
        ({"command": "gravity"}, "from the command gravity"),
        ({"blocks": 5}, "summary.json says 5"),
        ({"utility_ratio": float("nan")}, "utility_ratio is missing"),
        ({"inversion": {"steps": 3}}, "is damaged"),
        ({"converged": False}, "converged"),
    ],
)
def test_a_bad_folder_keeps_the_earlier_report(tmp_path, capsys, change, cause):
    summary = write_folder(stored("counterfactual"), tmp_path) / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | change))
    (tmp_path / "report.html").write_text("earlier")
    assert command("report", tmp_path) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "report.html").read_text() == "earlier"


def test_the_report_says_what_it_needs(tmp_path, capsys):
    for source, cause in [
        (tmp_path, "no summary.json"),
        (tmp_path / "absent", "There is no"),
        (STORED / "estimate-1.zip", "is an estimate"),
    ]:
        assert command("report", source) == 2
        assert cause in capsys.readouterr().err
