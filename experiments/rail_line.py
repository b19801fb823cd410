"""Where the gain from a new rail line comes from."""

from berlin import Berlin
from exercise import Findings, run
from matplotlib.figure import Figure

from jaxarsw import Shock, decompose, invert
from jaxarsw.city.synthetic import with_rail_line


def study(town: Berlin) -> Findings:
    parts = decompose(invert(town.city), Shock(travel_time=with_rail_line(town.city)))
    table, figure = parts.to_frame(), Figure(figsize=(13, 5), layout="constrained")
    for axes, closure in zip(figure.subplots(1, 2, sharey=True), table, strict=True):
        bars = 100 * table[closure].unstack(sort=False)
        bars.plot.bar(ax=axes, rot=0, title=f"{closure.capitalize()} city", xlabel="")
        axes.set_ylabel("Change in logs, times 100")
    return Findings(str(parts), table.reset_index(), figure)


if __name__ == "__main__":
    run("rail_line", __doc__, study)
