"""The estimator's residuals in plain NumPy, and a new line to estimate from."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from plain_model import spillovers

import jaxarsw as arsw

TRUTH = arsw.Params(
    nu=0.07, epsilon=5, lambda_=0.09, delta=0.15, eta=0.1, rho=0.25, own_block=False
)


def inverted(city, p):
    """Commuters, wages and log fundamentals by matrix scaling. A log is NaN where nobody is."""
    table, minutes = city.to_frame(), np.asarray(city.travel_time)
    workers, residents, area = (table[name].to_numpy() for name in ("workers", "residents", "area"))
    kernel, omega = np.exp(-p.nu * minutes), workers
    for _ in range(2_000):
        omega = workers / ((residents / (kernel @ omega)) @ kernel)
    access, price = kernel @ omega, np.log(table["floor_price"])
    wage = pd.Series(omega ** (1 / p.epsilon), table.index).where(workers > 0)
    appeal = pd.Series(residents / access, table.index).where(residents > 0)
    jobs = np.log(spillovers(minutes, p.delta, workers, area, False))
    homes = np.log(spillovers(minutes, p.rho, residents, area, False))
    return SimpleNamespace(
        flows=(residents / access)[:, None] * kernel * omega,
        wage=wage,
        production=(1 - p.alpha) * price + p.alpha * np.log(wage) - p.lambda_ * jobs,
        residential=np.log(appeal) / p.epsilon + (1 - p.beta) * price - p.eta * homes,
    )


def changes(before, after, p):
    """The change in each side's log fundamental, for the blocks that have one."""
    old, new = vars(inverted(before, p)), vars(inverted(after, p))
    return {side: (new[side] - old[side]).dropna() for side in ("production", "residential")}


def left_over(values, controls):
    """The residuals of least squares on a constant and the controls."""
    columns = np.column_stack([np.ones(len(values)), np.asarray(controls, float)])
    columns /= np.abs(columns).max(axis=0).clip(1e-300)
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-10)[0]


def district_wages(city, districts, p):
    wage, workers = inverted(city, p).wage, city.to_frame()["workers"]
    return (wage * workers).groupby(districts).sum() / workers.groupby(districts).sum()


def with_line(city, growth=1.0):
    """The city once trips along y = 0 take up to half the time, and fundamentals have grown."""
    near = np.exp(-np.abs(np.asarray(city.y)) / 700)
    minutes = np.asarray(city.travel_time) * (1 - 0.5 * np.outer(near, near))
    shock = arsw.Shock(growth, growth, travel_time=minutes)
    new = arsw.counterfactual(arsw.invert(city, TRUTH), shock)
    seen = {name: getattr(new, name) for name in ("floor_price", "workers", "residents")}
    return city.replace(**seen, travel_time=minutes)
