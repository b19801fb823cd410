"""The tables of a study file, and what the value of each key must be."""

import json
import sys
from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

from ...city.estimable import BOUNDS
from ...city.joining.units import RULES
from ...estimation.gmm.estimate import PROCEDURES
from ...numerics.least_squares import OPTIMISERS
from ..city import TIME_OPTIONS
from ..city_file import BlockKeys, Files
from ..settings import File, Flag, Lines, Number, Text, TomlTable, headed, one_of

ESTIMABLE = [name.rstrip("_") for name in BOUNDS]

_Parameter: TypeAlias = Annotated[str, one_of([*ESTIMABLE, *BOUNDS])]
_Finite: TypeAlias = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Numbers: TypeAlias = dict[str, float]
_Columns: TypeAlias = Annotated[
    Lines, Meta(description="a column's name in quotes, or a list of them")
]
_Free: TypeAlias = Annotated[
    list[_Parameter], Meta(description=f"a list of some of {json.dumps(ESTIMABLE)}")
]
_Cells: TypeAlias = Annotated[
    int | list[float], Meta(description="a whole number or a list of edges")
]
_BANDS = Meta(
    description='shares by the minutes at which bands end, such as { "7.5" = 0.2, 30 = 0.5, '
    "inf = 0.3 }"
)
_ERRORS = Meta(
    description="numbers by the name of the target, such as { log_wage_variance = 0.002 }"
)
# The values in [bounds] and in [restrictions.NAME], whose keys are parameters.
Bound: TypeAlias = Annotated[tuple[float, float], Meta(description="two numbers, such as [0, 0.5]")]
Restricted: TypeAlias = Annotated[
    _Finite | _Parameter,
    Meta(description='a number, or the name of another parameter in quotes, such as "rho"'),
]


def _each_headed(heading: str) -> Meta:
    return Meta(description=f"tables headed {heading}")


class EstimateKeys(Struct, kw_only=True):
    """These go to `estimate` as they are."""

    free: _Free | None = None
    bounds: Annotated[TomlTable, headed("[bounds]")] | None = None
    procedure: Annotated[str, one_of(PROCEDURES)] | None = None
    weighting: Annotated[str, one_of(("identity", "two-step"))] | None = None
    optimiser: Annotated[str, one_of(OPTIMISERS)] | None = None
    own_block: Flag | None = None
    conley: Number | None = None
    max_steps: Annotated[int, Meta(description="a whole number")] | None = None


class StudyKeys(EstimateKeys, kw_only=True):
    """The top level."""

    format: Number
    periods: Annotated[TomlTable, _each_headed("[periods.NAME]")]
    episodes: Annotated[list[TomlTable], _each_headed("[[episodes]], with two brackets")] = []
    targets: Annotated[TomlTable, headed("[targets]")] | None = None
    start: Annotated[TomlTable, headed("[start]. Several are each headed [[starts]]")] | None = None
    starts: Annotated[list[TomlTable], _each_headed("[[starts]], with two brackets")] | None = None
    restrictions: Annotated[TomlTable, _each_headed("[restrictions.NAME]")] = {}
    experiments: Annotated[TomlTable, headed("[experiments]")] | None = None
    cluster: Text | None = None
    cluster_file: File | None = None
    weighting_file: File | None = None


class PeriodKeys(BlockKeys, kw_only=True):
    """[periods.NAME]. It may also hold the fields of `TimeOptions`."""

    blocks: Files
    minutes: File
    part_of: Text | None = None
    where: Text | None = None


class EpisodeKeys(Struct, kw_only=True):
    """[[episodes]]."""

    name: Text | None = None
    before: Text
    after: Text
    distance: Text | None = None
    distance_file: File | None = None
    cells: _Cells | None = None
    instruments: _Columns | None = None
    controls: _Columns | None = None
    fixed_effects: _Columns | None = None
    file: File | None = None
    regressions: Annotated[TomlTable, headed("[episodes.regressions], below its episode")] = {}


class RegressionKeys(Struct, kw_only=True):
    """[episodes.regressions]."""

    cells: Annotated[list[float], Meta(description="a list of edges")] | None = None
    cluster: Text | None = None
    fixed_effects: _Columns | None = None
    distances: _Columns | None = None
    controls: _Columns | None = None


class TargetKeys(Struct, kw_only=True):
    """[targets]."""

    period: Text
    short_commute_share: Number | None = None
    log_wage_variance: Number | None = None
    threshold: Number | None = None
    commute_bands: Annotated[_Numbers, _BANDS] | None = None
    survey_size: Number | None = None
    districts: Text | None = None
    file: File | None = None
    district_wages: File | None = None
    standard_errors: Annotated[dict[str, float | _Numbers], _ERRORS] | None = None


class ExperimentKeys(Struct, kw_only=True):
    """[experiments]."""

    simulated: Flag = False
    parameters: Annotated[str, one_of(("start", "estimate"))] = "start"
    period: Text = ""  # by default the last that the moments use
    without_cars: Text | None = None
    distance: Text | None = None
    districts: Text | None = None
    normalise: Annotated[str, one_of(RULES)] = "paper"


STUDY = StudyKeys.__struct_fields__
PERIOD = (*PeriodKeys.__struct_fields__, *TIME_OPTIONS)
# In whatever table they stand, these are paths from the study's folder.
FILES = ("file", "distance_file", "district_wages", "cluster_file", "weighting_file")
