"""Gravity between districts, when it holds exactly between blocks.

The check of supplement A.4.1: the model's flows are summed to districts, and nu is estimated again.
"""

import numpy as np
from berlin import Berlin
from exercise import Findings, run
from matplotlib.figure import Figure

from jaxarsw import district_gravity

NU = 0.07  # as in the supplement


def study(town: Berlin) -> Findings:
    check = district_gravity(town.city, town.district, nu=NU)
    pairs = check.pairs.assign(log_commuters=np.log(check.pairs["commuters"]))
    within = pairs[["travel_time", "log_commuters"]]
    # One sweep removes both effects, since every pair of districts is present.
    for end in ("from_id", "to_id"):
        within = within - within.groupby(pairs[end], observed=True).transform("mean")

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    axes.scatter(
        within["travel_time"],
        within["log_commuters"],
        s=10,
        color="0.6",
        label="Pairs of districts",
    )
    span = np.array([within["travel_time"].min(), within["travel_time"].max()])
    fitted = check.estimates.loc[("block pairs", "ols"), "nu"]
    axes.plot(span, -NU * span, label=f"Between blocks: ν = {NU:.4f}")
    axes.plot(
        span, -fitted * span, "--", label=f"Between districts, by least squares: ν = {fitted:.4f}"
    )
    axes.set_xlabel("Mean minutes between blocks, net of home and workplace effects")
    axes.set_ylabel("Log commuters, net of the same effects")
    axes.legend()
    return Findings(str(check), check.to_frame().reset_index().assign(true_nu=NU), figure)


if __name__ == "__main__":
    run("gravity_aggregation", __doc__, study)
