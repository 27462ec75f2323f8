"""What a study has found, as a model file keeps it. All its figures are pooled."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from fedkr.errors import NewerFormatError
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.storage.typed_json import validate_json_as

_STORED_KEYS = {"min_published": "floor"}  # where a field has another name in the file
_VERSION = 1
VALIDITY_INDICES = ("silhouette", "calinski_harabasz", "davies_bouldin")


class ProfileRecord(NamedTuple):
    """One line of a profile. A count that is None is suppressed."""

    cluster: int | None  # None for all the rows
    column: str
    level: str | None
    n: int | None
    missing: int | None
    mean: float | None = None
    sd: float | None = None
    q25: float | None = None
    median: float | None = None
    q75: float | None = None
    share: float | None = None
    partial: bool = False  # some site's floor has kept rows out of it
    thin: bool = False  # and so many that it may be far off
    # Under --epsilon: the standard deviation of the noise in its counts, and in its mean or share.
    n_error: float | None = None
    error: float | None = None


@dataclass
class SizeResult:
    """One model of a study. What was not measured is None, or empty. Lists go by cell."""

    sets: str
    rows: list[int | None] = field(default_factory=list)  # None where it is suppressed
    inertia: float | None = None
    bic: float | None = None
    silhouette: float | None = None  # with squared distances
    calinski_harabasz: float | None = None
    davies_bouldin: float | None = None
    noise_silhouette: float | None = None  # of made-up rows without clusters
    stability: float | None = None
    cluster_stability: list[float | None] = field(default_factory=list)
    profile: list[ProfileRecord] = field(default_factory=list)
    unseen: list[int] = field(default_factory=list)  # cells most of whose rows the floors hide
    # These two are for the cells, and then for each of several sets.
    label_scores: list[dict[str, float]] = field(default_factory=list)
    site_association: list[float] = field(default_factory=list)  # Cramér's V
    whole_sites: list[int] = field(default_factory=list)  # cells whose sites hold little else
    plane: list[list[int]] = field(default_factory=list)  # two directions, of any length
    spreads: list[list[float]] = field(default_factory=list)  # on it, as xx, xy and yy
    moved: list[float] = field(default_factory=list)  # from the model of --init, in scaled units

    @property
    def set_sizes(self) -> Sizes:
        return parse_sets(self.sets)


@dataclass
class Study:
    """The models that a run has fitted, and what holds for all of them."""

    chosen: str
    sizes: list[SizeResult]
    rows: int
    sites: int
    min_published: int  # under which counts are suppressed
    criterion: str = ""  # the measure that has chosen among several sizes
    server_saw: str = ""  # totals, or each of the sites; nothing where the rows were pooled
    site_effects: bool = False  # the run could give the sites offsets
    resamples: int = 0
    silhouette_error: float = 0.0  # the deviation of its noise, under --epsilon
    total_inertia: float | None = None  # about the rows' mean
    between_sites: dict[str, float] | None = None  # that share of each column's variance
    # Each feature's mean and deviation, in the data's own units.
    columns: list[list[float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # what was not measured, and why

    def result_for(self, sizes: Sizes | None = None) -> SizeResult:
        """By default the chosen one."""
        wanted = self.chosen if sizes is None else format_sets(sizes)
        return next(own for own in self.sizes if own.sets == wanted)

    def to_details(self) -> dict[str, Any]:
        """For JSON."""
        stored = {_STORED_KEYS.get(name, name): value for name, value in asdict(self).items()}
        return {"version": _VERSION} | stored

    @classmethod
    def from_details(cls, details: Any) -> "Study":
        """Raises TypeError or ValueError for details that make no sense."""
        if details["version"] > _VERSION:
            raise NewerFormatError("Its study is from a later fedkr. Upgrade fedkr.")
        names = {key: name for name, key in _STORED_KEYS.items()}
        study = validate_json_as(cls, {names.get(key, key): details[key] for key in details})
        for own in study.sizes:
            cells = math.prod(own.set_sizes)
            by_cell: tuple[list[Any], ...] = own.rows, own.cluster_stability, own.spreads, own.moved
            named = [*own.unseen, *own.whole_sites, *(line.cluster or 0 for line in own.profile)]
            if {*map(len, by_cell)} - {0, cells} or not all(0 <= at < cells for at in named):
                raise ValueError("its lists do not fit its clusters")
        if study.chosen not in (own.sets for own in study.sizes):
            raise ValueError("it lacks the size that it has chosen")
        return study
