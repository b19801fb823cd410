"""The report as a reader meets it: opened from a file in Chromium, with no network."""

import shutil

import numpy as np
import pandas as pd
import pytest
from four_blocks import AWKWARD, STORED, command, squares, stored, write_folder
from playwright.sync_api import expect, sync_playwright

from jaxarsw.city.lines import with_lines
from jaxarsw.io.results.finished import Finished
from jaxarsw.report.page import page as report_page

PIXEL = """async ([x, y]) => {
    await new Promise(requestAnimationFrame);
    const canvas = document.getElementById("map"), box = canvas.getBoundingClientRect();
    const copy = new OffscreenCanvas(1, 1).getContext("2d");
    copy.drawImage(canvas, Math.round(box.x - x), Math.round(box.y - y));
    return [...copy.getImageData(0, 0, 1, 1).data];
}"""


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no Chromium is on the path: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Open a report. It may ask for nothing else, log nothing, and open no dialog."""
    page, events = browser.new_page(offline=True, viewport={"width": 1280, "height": 1000}), []
    for kind in ("request", "console", "pageerror"):
        page.on(kind, lambda event: events.append(getattr(event, "url", None) or str(event)))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    opened = []

    def visit(path):
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield visit
    page.close()
    assert events == opened


def point_at(page, east, north, size):
    """Move the mouse to a place, measured from the middle of a map of this width and height."""
    box = page.locator("#map").bounding_box()
    scale = 0.96 * min(box["width"] / size[0], box["height"] / size[1])
    at = box["x"] + box["width"] / 2 + scale * east, box["y"] + box["height"] / 2 - scale * north
    page.mouse.move(*at)
    return page.evaluate(PIXEL, at)


def test_polygons_show_their_values_and_ids_stay_text(visit, tmp_path):
    squares(AWKWARD).to_crs(4326).to_file(shapes := tmp_path / "shapes.geojson")
    folder = write_folder(stored("counterfactual", ids=AWKWARD), tmp_path, tmp_path / "<b>.csv")
    assert command("report", folder, "--shapes", shapes, "--centre", AWKWARD[0]) == 0
    assert str(tmp_path) not in (folder / "report.html").read_text()
    page, size = visit(folder / "report.html"), (3.1, 2.1)
    name, value = page.locator("#tip strong"), page.locator("#tip td").first
    places = [(-0.7, -0.5), (0, -0.5), (1, -0.5), (1, 0.5)]
    changes = ["+11.43%", "-0.1276%", "+1.669%", "-2.394%"]
    for place, block, change in zip(places, AWKWARD, changes, strict=True):
        point_at(page, *place, size)
        expect(name).to_have_text(block)
        expect(value).to_have_text(change)
    assert page.locator("b").count() == 0
    expect(page.locator("#chart")).to_contain_text(f"km from block {AWKWARD[0]}")
    expect(page.locator("#solves tr").last).to_have_text("Equilibrium131.2e-111e-10")

    page.select_option("#variable", label="Change in jobs")
    gain, loss, no_jobs = (point_at(page, *place, size) for place in places[:3])
    assert (gain[0] > gain[2] + 50, loss[2] > loss[0] + 50, no_jobs[:3]) == (True, True, [184] * 3)
    expect(value).to_have_text("none")
    expect(page.locator("#lowest tr").first).to_have_text("=1+1-15.73%")
    assert point_at(page, -0.94, -0.44, size)[3] == 0  # in the hole
    expect(name).to_be_hidden()

    for button, block in (("#zoom-in", "=1+1"), ("#zoom-reset", AWKWARD[0])):
        page.click(button)
        point_at(page, -0.7, -0.5, size)
        expect(name).to_have_text(block)
    page.mouse.down()
    point_at(page, 0.3, -0.5, size)
    page.mouse.up()
    point_at(page, 1, -0.5, size)
    expect(name).to_have_text("=1+1")


def test_blocks_without_coordinates_are_tiles(visit, tmp_path):
    assert command("report", write_folder(stored("counterfactual", x=None, y=None), tmp_path)) == 0
    page = visit(tmp_path / "report.html")
    expect(page.locator("main")).to_contain_text("Not a map")
    point_at(page, -0.5, -0.5, (2.1, 2.1))
    expect(page.locator("#tip strong")).to_have_text("Köpenick")


def test_every_variable_of_a_saved_inversion_is_drawn(visit, tmp_path):
    assert command("report", STORED / "inversion-1.zip", "--out", tmp_path / "a.html") == 0
    page = visit(tmp_path / "a.html")
    expect(page).to_have_title("Inversion of 4 blocks")
    count = page.locator("option").count()
    assert count >= 15
    for index in range(count):
        page.select_option("#variable", index=index)
        assert "NaN" not in page.inner_html("aside")


def test_a_city_of_12309_points_is_small_and_finds_its_blocks(visit, tmp_path):
    run = Finished.of(stored("counterfactual"))
    row, column = np.divmod(np.arange(12_309), 111)
    noise = np.random.default_rng(0).lognormal(size=(12_309, run.table.shape[1]))
    table = pd.DataFrame(noise, pd.RangeIndex(12_309, name="id"), run.table.columns)
    table = table.assign(x=100.0 * column, y=100.0 * row, floor_price_ratio=1 + column / 1000)
    (path := tmp_path / "a.html").write_bytes(report_page(Finished(table, run.summary)))
    assert path.stat().st_size < 4e6
    page = visit(path)
    assert page.locator("*").count() < 500  # blocks are no elements, which would be slow
    point_at(page, 20, -30, (111.1, 111.1))
    expect(page.locator("#tip strong")).to_have_text(str(25 * 111 + 75))
    expect(page.locator("#tip td").first).to_have_text("+7.5%")


def test_a_banner_tells_of_tipping_in_the_solvers_words(visit, tmp_path):
    run = Finished.of(stored("counterfactual"))
    for tipped, message in ((False, ""), (True, f"Block {AWKWARD[0]} tips.")):
        run.summary["tipping"] = {"tipped": tipped, "message": message}
        (path := tmp_path / f"{tipped}.html").write_bytes(report_page(run))
        expect(banner := visit(path).get_by_role("alert")).to_have_count(int(tipped))
    expect(banner).to_have_text(f"This city tips{message}")


def test_a_network_shows_its_links_and_a_new_line_lies_on_every_map(visit, tmp_path):
    run = Finished.of(with_lines(stored("counterfactual"), [[0, 0, 2000, 0]]))
    links = pd.DataFrame({"line": AWKWARD[0], "from_id": ["a", "b"], "to_id": ["b", "a"]})
    links = links.assign(commuters=[30.0, 12], value=[0.001, 0.002], from_y=0.0, to_y=0.0)
    network = {"links": links.assign(from_x=[0, 2000], to_x=[2000, 0])}
    summary = run.summary | {"appraisal": {"value_of": "utility"}}
    (path := tmp_path / "a.html").write_bytes(
        report_page(Finished(run.table, summary, None, network))
    )
    page, size = visit(path), (3.1, 2.1)
    point_at(page, -0.5, -0.5, size)
    expect(page.locator("#tip strong")).to_have_text(f"{AWKWARD[0]}: a - b")
    expect(page.locator("#tip td")).to_have_text(["0.3", "42"])
    page.select_option("#variable", label="Change in jobs")
    assert max(point_at(page, -0.5, -0.5, size)[:3]) < 90  # the line is black
