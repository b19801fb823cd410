"""Nothing falls by more than all of it, however much other blocks gain."""

import json
import re

import numpy as np
import pytest

import jaxarsw as arsw
from jaxarsw.io.results.finished import Finished
from jaxarsw.report.canvas import Picture
from jaxarsw.report.maps import Variable, colour_bar
from jaxarsw.report.page import page


@pytest.fixture(scope="module")
def boom(base, east):
    new = arsw.counterfactual(base, arsw.Shock(productivity=east))
    object.__setattr__(new, "workers", base.workers * np.geomspace(0.01, 30, base.size))
    return new


def test_figures_stop_at_a_total_loss(boom):
    figure = boom.plot("workers_ratio")
    assert figure.axes[1].get_ylim()[0] >= -100
    bar = figure.axes[-1]
    assert bar.get_xlim()[0] == bar.get_xticks().min() == -100
    assert bar.get_xticks().max() >= 1000


def test_the_report_stops_at_a_total_loss(boom):
    text = page(Finished.of(boom)).decode()
    data = json.JSONDecoder().raw_decode(text[re.search(r'\{"format":', text).start() :])[0]
    jobs = next(each for each in data["variables"] if each["name"] == "workers_ratio")
    assert jobs["legend"][:3] == [[0, "-100%"], [0.25, "-50%"], [0.5, "0%"]]
    assert jobs["chart"]["up"][0] == [-100, "-100%"]


@pytest.mark.parametrize("loss", [5, 89, 93, 99.9, 100, 400])
def test_no_arrow_of_a_bar_reaches_past_a_total_loss(loss):
    axes = Picture().add_subplot()
    colour_bar(axes, Variable("", np.linspace(-min(loss, 100), loss, 1000), is_change=True))
    bar = axes.figure.axes[-1]
    (low, high), left = bar.get_xlim(), min(p.get_path().vertices[:, 0].min() for p in bar.patches)
    assert low + min(left, 0) * (high - low) >= -100
