"""A Monte Carlo exercise on a user's own study: what it holds fixed, and the noise it draws."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...city.data import City
from ...city.params import Params
from ...city.results import Equilibrium
from ...errors import InputError, first_few
from ...inputs.labels import plain_index
from ...numerics import memory
from ...numerics.arrays import is_number, safe_log
from ..by_id import numbers_by_id, one_column
from ..gmm.conditions import EpisodeCondition
from ..gmm.episodes import Episode, distances_of
from ..gmm.estimate import estimate
from ..gmm.instruments import SIDES
from ..gmm.targets import Targets
from .design import Exercise, as_truth

_GIVEN_APART = ("episodes", "targets", "progress")
# The share of the variance that neighbours have in common, if only its reach is chosen.
SHARED = 0.5
# Correlation is taken for real from so many standard errors, at the best of all reaches.
_CLEAR = 2.5
_ROUNDING = 1e-8  # residuals below this are the solvers'
_REACHES, _MOST_PAIRS = 25, 2_000_000
_EXPOSED = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class StudyDesign(Exercise):
    """A Monte Carlo exercise on your own study, for `monte_carlo`.

    Each replication keeps the observed cities, the event and what the controls explain. It replaces
    the residual changes in fundamentals with normal noise, solves the city, and estimates again.

    Attributes:
        episodes: The study's episodes, as for `estimate`.
        targets: Its targets. Each is drawn around the model's own value, with its standard error.
        options: Further arguments of `estimate`, by name, such as start, free and cluster.
        truth: The true parameters, or a dictionary of those that differ from the study's estimate,
            which is the default. Parameters that are not free are held at their true values. Its
            own_block governs the simulation, and that of `options` the estimator.
        noise: The standard deviation of changes in log fundamentals. By default, the residuals'.
        reach: The metres over which the noise that neighbours share falls by a factor e. 0 makes
            it independent. By default it is fitted to the residuals.
        shared: The share of the variance that next-door blocks have in common. It is a half if
            `reach` is given, and otherwise fitted to the residuals.
        violation: A further change in both log fundamentals, which makes the moments false: a
            Series by id, or one number for the quarter of the sample that is most exposed to the
            event.

    Raises:
        InputError: If an option is unknown, or a number is out of range.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxarsw as arsw
        >>> truth = arsw.Params(lambda_=0.09, delta=0.15, eta=0.1, rho=0.25, own_block=False)
        >>> before = arsw.synthetic_city(200)
        >>> line = pd.DataFrame({"x": np.linspace(-1900, 1900, 9), "y": 0.0, "speed": 40})
        >>> minutes = arsw.travel_times(
        ...     before, minutes=before.travel_time, new_lines=line
        ... ).new_minutes
        >>> new = arsw.counterfactual(arsw.invert(before, truth), arsw.Shock(travel_time=minutes))
        >>> after = before.replace(
        ...     floor_price=new.floor_price,
        ...     workers=new.workers,
        ...     residents=new.residents,
        ...     travel_time=minutes,
        ... )
        >>> episode = arsw.Episode(before, after, instruments="predicted")
        >>> design = arsw.StudyDesign(
        ...     [episode], options={"start": truth}, truth=truth, noise=0.01, reach=300
        ... )
        >>> result = arsw.monte_carlo(design, 10)
    """

    episodes: Sequence[Episode]
    targets: Targets | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    truth: Params | Mapping[str, float] | None = None
    noise: float | None = None
    reach: float | None = None
    shared: float | None = None
    violation: float | pd.Series | None = None

    def __post_init__(self) -> None:
        episodes = [self.episodes] if isinstance(self.episodes, Episode) else self.episodes
        if not isinstance(episodes, Sequence) or not all(isinstance(e, Episode) for e in episodes):
            raise InputError("episodes must be a list of Episodes.")
        object.__setattr__(self, "episodes", tuple(episodes))
        known = [key for key in inspect.signature(estimate).parameters if key not in _GIVEN_APART]
        if not isinstance(self.options, Mapping):
            raise InputError('options must be a dictionary, as in {"conley": 1000}.')
        unknown = [name for name in self.options if name not in known]
        if unknown:
            raise InputError(f"options has {first_few(unknown)}, but takes {', '.join(known)}.")
        self._check_truth()
        for name, top, words in (
            ("noise", 2, "a standard deviation in logs, above 0 and at most 2, as in 0.02 for 2%"),
            ("reach", 1e7, "a distance in metres, or 0"),
            ("shared", 1, "a share from 0 to 1"),
        ):
            value = getattr(self, name)
            if value is None:
                continue
            if not is_number(value) or not 0 <= value <= top or (name == "noise" and not value):
                raise InputError(f"{name} is {value!r}, but must be {words}.")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "violation", _checked_violation(self.violation))
        if self.violation is not None and not episodes:
            raise InputError("A violation changes the fundamentals in an episode. Add one.")

    def _check_truth(self) -> None:
        if isinstance(self.truth, Mapping):
            known = Params().to_dict()
            truth = {"lambda_" if name == "lambda" else name: v for name, v in self.truth.items()}
            unknown = [name for name in truth if name not in known]
            if unknown:
                raise InputError(f"truth has {first_few(unknown)}, but takes {', '.join(known)}.")
            Params.require_one(Params().replace(**truth))
            object.__setattr__(self, "truth", truth)
        elif self.truth is not None:
            object.__setattr__(self, "truth", as_truth(self.truth))

    def __repr__(self) -> str:
        parts = [*self.episodes, *([] if self.targets is None else [self.targets])]
        return "\n  ".join(["Design of a study with", *map(repr, parts)])


def _checked_violation(violation: float | pd.Series | None) -> float | pd.Series | None:
    if isinstance(violation, pd.Series | pd.DataFrame | dict):
        series = one_column(numbers_by_id(violation, "violation"), "violation")
        bad = series.isna()
        if bad.any():
            raise InputError(
                f"violation is not a number for block {first_few(series.index[bad])}. Leave out "
                "the blocks that it does not touch."
            )
        return series if series.any() else None
    if violation is not None and not (is_number(violation) and np.abs(violation) <= 2):
        raise InputError(
            f"violation is {violation!r}, but must be a Series by id, or a change in logs from -2 "
            "to 2, as in 0.1 for 10%."
        )
    return float(violation) if violation else None


class SpatialNoise(NamedTuple):
    """Two blocks d metres apart have the correlation `shared` exp(-d / `reach`)."""

    size: float  # the standard deviation
    shared: float
    reach: float

    @classmethod
    def like(cls, residuals: np.ndarray, places: np.ndarray) -> "SpatialNoise":
        """Fit the correlation to products of residuals, by least squares."""
        size = float(np.sqrt(np.mean(residuals**2)))
        size *= size > _ROUNDING
        if not size or not np.isfinite(places).all() or not np.ptp(places, axis=0).any():
            return cls(size, 0.0, 0.0)
        some = slice(None, None, -(-(len(places) ** 2) // _MOST_PAIRS))
        metres = _metres(places[some], places)
        metres[np.arange(len(metres)), np.arange(len(places))[some]] = np.inf
        products = np.outer(residuals[some], residuals) / size**2
        spacing = np.median(np.where(metres > 0, metres, np.inf).min(axis=1))
        extent = np.ptp(places, axis=0).max()

        def fitted(reach: float) -> tuple[float, float, float]:
            kernel = np.exp(-metres / reach)
            both, squares = np.vdot(kernel, products), np.vdot(kernel, kernel)
            repeats = 1 + len(metres) / len(places)  # a pair may be met from both ends
            return both / np.sqrt(repeats * squares), both / squares, reach

        clarity, shared, reach = max(map(fitted, np.geomspace(spacing / 2, extent / 2, _REACHES)))
        return cls(size, float(min(shared, 1)) if clarity > _CLEAR else 0.0, float(reach))

    def chosen(
        self, size: float | None, shared: float | None, reach: float | None
    ) -> "SpatialNoise":
        """With whatever the user gave in place of what the residuals say."""
        if shared is None:
            shared = self.shared if reach is None else SHARED
        return SpatialNoise(
            self.size if size is None else size,
            0.0 if reach == 0 else shared,
            self.reach if reach is None else reach,
        )

    def sampler(self, places: np.ndarray) -> Callable[[np.random.Generator], np.ndarray]:
        count = len(places)
        if not self.shared:
            return lambda random: self.size * random.standard_normal(count)
        if not np.isfinite(places).all() or not self.reach:
            raise InputError(
                "Noise that neighbours share needs x and y for the blocks. Add them, or leave out "
                "reach and shared."
            )
        fix = "Set reach to 0 for independent noise."
        memory.require(32 * count**2, f"Correlated noise in {count:,} blocks", fix)
        correlation = self.shared * np.exp(-_metres(places, places) / self.reach)
        np.fill_diagonal(correlation, 1 + 1e-9)  # two blocks may have one place
        root = np.linalg.cholesky(correlation)
        return lambda random: self.size * (root @ random.standard_normal(count))

    def __str__(self) -> str:
        near = f"neighbours share {self.shared:.0%} of the variance, over {self.reach:,.0f} m"
        return f"a standard deviation of {self.size:.3g}; {near if self.shared else 'independent'}"


def _metres(some: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.hypot(some[:, :1] - places[:, 0], some[:, 1:] - places[:, 1])


class ResidualChange(NamedTuple):
    """Of one fundamental, in the sample of one episode."""

    condition: EpisodeCondition
    shift: np.ndarray  # takes the observed residuals out, and puts any violation in
    noise: SpatialNoise
    draw: Callable[[np.random.Generator], np.ndarray]

    @classmethod
    def of(
        cls,
        condition: EpisodeCondition,
        design: StudyDesign,
        at_truth: Sequence[Equilibrium],
        at_fit: Sequence[Equilibrium],
    ) -> "ResidualChange":
        episode = design.episodes[int(condition.episode)]
        places, count = _places(episode.before, episode.after, condition), len(condition.after)
        # The controls have taken their share of the residuals' variance.
        scale = np.sqrt(count / max(1, count - int(condition.controls.count)))
        noise = SpatialNoise.like(scale * _residuals(condition, at_fit), places)
        noise = noise.chosen(design.noise, design.shared, design.reach)
        if not noise.size:
            raise InputError(
                "The study has no residuals for the noise to resemble. Give its size as noise."
            )
        shift = _violation(condition, design) - _residuals(condition, at_truth)
        return cls(condition, shift, noise, noise.sampler(places))


def log_factors(
    changes: Sequence[ResidualChange], cities: Sequence[City], random: np.random.Generator | None
) -> list[np.ndarray]:
    """For each period, by side and block: the log of new fundamentals over observed ones.

    The first period stays as it was seen. Each later one adds its changes to an earlier one's.
    """
    factors = [np.zeros((len(SIDES), city.size)) for city in cities]
    order = _in_order([change.condition.periods for change in changes])
    for turn, period in enumerate(order):
        # Where two episodes cover a block, it changes once.
        is_open = np.ones(factors[period].shape, bool)
        for condition, shift, _, draw in changes:
            ends = list(zip(condition.periods, (condition.before, condition.after), strict=True))
            sign = 1 if condition.periods[1] == period else -1
            (earlier, old), (later, new) = ends[::sign]
            if later != period or earlier not in order[:turn]:
                continue
            side = list(SIDES).index(condition.side)
            moved = factors[earlier][side, old] + sign * (shift + (draw(random) if random else 0))
            earlier_value = factors[period][side, new]
            factors[period][side, new] = np.where(is_open[side, new], moved, earlier_value)
            is_open[side, new] = False
    return factors


def _in_order(links: Sequence[tuple[int, int]]) -> list[int]:
    """The periods, each next to an earlier one where it can be. Those that begin come first."""
    later = {after for _, after in links}
    left = sorted({end for link in links for end in link}, key=lambda p: (p in later, p))
    order: list[int] = []
    while left:
        near = (p for p in left if any({p, known} == set(x) for x in links for known in order))
        order.append(next(near, left[0]))
        left.remove(order[-1])
    return order


def _residuals(condition: EpisodeCondition, inverted: Sequence[Equilibrium]) -> np.ndarray:
    name = f"{condition.side}_fundamentals"
    logs = (safe_log(np.asarray(getattr(inverted[period], name))) for period in condition.periods)
    return np.asarray(condition.demeaned_change(*logs))


def _places(before: City, after: City, condition: EpisodeCondition) -> np.ndarray:
    for city, positions in ((after, condition.after), (before, condition.before)):
        if city.x is not None:
            return np.array([city.x, city.y]).T[positions]
    return np.full((len(condition.after), 2), np.nan)


def _violation(condition: EpisodeCondition, design: StudyDesign) -> np.ndarray:
    episode, given = design.episodes[int(condition.episode)], design.violation
    ids = plain_index(episode.after.index)[condition.after]
    if given is None:
        return np.zeros(len(ids))
    if isinstance(given, pd.Series):
        known = [
            plain_index(city.index)
            for each in design.episodes
            for city in (each.before, each.after)
        ]
        unknown = given.index[~given.index.isin(np.concatenate(known))]
        if len(unknown):
            raise InputError(
                f"violation names block {first_few(unknown)}, which is in no city of the study. "
                f"Their ids look like {first_few(ids, 2)}."
            )
        return given.reindex(ids, fill_value=0.0).to_numpy()
    exposure = np.asarray(condition.instruments)[:, 0]
    if episode.distance is not None:
        exposure = -distances_of(episode, ids).to_numpy()
    edge = np.quantile(exposure, 1 - _EXPOSED)
    return given * (exposure > edge if edge < exposure.max() else exposure == edge)
