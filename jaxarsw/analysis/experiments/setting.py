"""What the experiments are given, and what each returns."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...city.data import City, TravelTimes
from ...city.inversion import invert
from ...city.params import Params
from ...city.results import Inversion
from ...errors import ConvergenceError, DataNotice, InputError, notice
from ...estimation.gmm import estimate as gmm
from ...estimation.gmm.episodes import Episode
from ...estimation.gmm.results import Estimate
from ...estimation.gmm.targets import Targets
from ...progress import announce

T = TypeVar("T")
OUTCOMES = {"floor_price": "Floor prices", "workers": "Jobs", "residents": "Residents"}


class Skipped(Exception):
    """An experiment lacks data. The message says what it needs."""


class Findings(NamedTuple):
    report: str
    table: pd.DataFrame
    drawn: Any = None  # what its figure needs beyond the table
    more: Mapping[str, pd.DataFrame] = MappingProxyType({})  # further tables, by name


@dataclass(frozen=True, eq=False)
class Event:
    """Two periods, and the regressors of the changes between them, by id. Distances are in km."""

    name: str
    periods: tuple[str, str]  # their names
    before: City
    after: City
    distance: pd.Series | None  # its blocks are the sample
    cells: Sequence[float] | None = None
    cluster: pd.Series | None = None
    fixed_effects: pd.DataFrame | None = None
    distances: pd.DataFrame | None = None
    controls: pd.DataFrame | None = None


class Estimation(NamedTuple):
    episodes: dict[str, Episode]
    targets: Targets | None
    arguments: dict[str, Any]  # the others of `estimate`


@dataclass(eq=False)
class Setting:
    """An economy. `city` serves the experiments on one period, and the arrays are by its blocks."""

    city: City
    start: Params = field(default_factory=Params)
    distance_km: np.ndarray | None = None
    district: np.ndarray | None = None
    minutes_without_cars: TravelTimes | None = None
    events: Sequence[Event] = ()
    normalise: Any = "paper"
    conley: float | None = None
    estimation: Estimation | None = None
    uses_estimate: bool = False
    accepts_flags: bool = False
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def params(self) -> Params:
        return self.estimated_params() if self.uses_estimate else self.start

    def estimated_params(self, episode: str | None = None) -> Params:
        """One notice stands for all those of the estimate, which has a table of its own."""
        with warnings.catch_warnings(action="ignore", category=DataNotice):
            fit = self.estimate(episode)
        if fit.flags and not self.accepts_flags:
            raise InputError(
                f"The estimates of {', '.join(fit.flags)} from {episode or 'all episodes'} are "
                "flagged, and the experiment estimates says why. To compute from them anyway, add "
                "--set accept_flags=true."
            )
        if fit.flags:
            notice(
                f"The estimates of {', '.join(fit.flags)} from {episode or 'all episodes'} are in "
                "doubt, and so is what is computed from them. The experiment estimates says why."
            )
        return fit.params.stated()

    @property
    def without_spillovers(self) -> Params:
        return self.params.replace(lambda_=0.0, eta=0.0)

    def models(self) -> dict[str, Params]:
        own = {"With spillovers": self.params} if self.params.lambda_ or self.params.eta else {}
        return own | {"Without spillovers": self.without_spillovers}

    def base(self, params: Params | None = None, city: City | None = None) -> Inversion:
        """An inversion of one of the setting's own cities."""
        params, city = params or self.params, city or self.city
        require_data(city, params)
        return self.kept(("base", id(city), key_of(params)), lambda: invert(city, params))

    def estimate(self, episode: str | None = None) -> Estimate:
        """From one episode, or from all together."""
        if self.estimation is None:
            raise Skipped("it needs [[episodes]] or [targets] in the study")
        episodes, targets, arguments = self.estimation
        chosen = [each for name, each in episodes.items() if episode in (None, name)]
        return self.kept(
            ("estimate", *map(id, chosen)),
            lambda: gmm.estimate(chosen, targets, **arguments, progress=announce),
        )

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that experiments share. Each gets its notices, or its failure, again."""
        if key not in self._kept:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                try:
                    self._kept[key] = compute(), caught
                except (InputError, ConvergenceError) as error:
                    self._kept[key] = error, caught
        value, caught = self._kept[key]
        for warning in caught:
            warnings.warn(str(warning.message), warning.category, stacklevel=2)
        if isinstance(value, Exception):
            raise value
        return value


def key_of(params: Params) -> Hashable:
    return tuple(params.to_dict().items())


def require_data(city: City, params: Params) -> None:
    if "floor_price" in city.assumed:
        raise Skipped("it needs the blocks' floor prices")
    if "area" in city.assumed and (params.lambda_ or params.eta):
        raise Skipped("it needs the blocks' areas, or lambda = 0 and eta = 0 under [start]")


def under(title: str, compute: Callable[..., T], *arguments: object, **options: object) -> T:
    """Its notices and its failure say which of an experiment's cases they concern."""
    announce(title)
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            return compute(*arguments, **options)
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"{title}: {error}") from None
    finally:
        for warning in caught:
            warnings.warn(f"{title}: {warning.message}", warning.category, stacklevel=2)
