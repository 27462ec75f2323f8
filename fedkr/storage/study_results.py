"""Hold what a study has found, as a model file keeps it. All its figures are pooled.

The fields are stored by their names, and a profile's by their order, so neither may change.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from fedkr.errors import NewerFormatError
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.storage.typed_json import validate_json_as

# The measures of a clustering's quality that need no labels, as fields of `SizeResult`.
VALIDITY_INDICES = ("silhouette", "calinski_harabasz", "davies_bouldin")

_VERSION = 1
_STORED_KEY_BY_FIELD = {"min_published": "floor"}  # where a field has another name in the file


def label_title(label: str | None) -> str:
    """Return the column under which a profile lists the labels, which --label may have named."""
    return label or "label"


class ProfileRecord(NamedTuple):
    """A record of a profile describes one column, or one of its levels, in one cluster.

    A count that is None is suppressed.
    """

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
    # Whether some site's minimum cluster size has kept rows out of it,
    partial: bool = False
    # and whether those are so many that it may be far off.
    thin: bool = False
    # Under --epsilon: the standard deviation of the noise in its counts, and in its mean or share.
    n_error: float | None = None
    error: float | None = None


@dataclass
class SizeResult:
    """A size's result holds the figures of one model of a study.

    What was not measured is None, or empty.
    """

    # The model's size, as --sets writes it.
    sets: str
    # How many rows each cell has, or None where that is suppressed.
    rows: list[int | None] = field(default_factory=list)
    inertia: float | None = None
    bic: float | None = None
    # The silhouette is of squared distances.
    silhouette: float | None = None
    calinski_harabasz: float | None = None
    davies_bouldin: float | None = None
    # The silhouette of made-up rows without clusters.
    noise_silhouette: float | None = None
    # How well the clusters come back on resamples: all together, and each cell.
    stability: float | None = None
    cluster_stability: list[float | None] = field(default_factory=list)
    profile: list[ProfileRecord] = field(default_factory=list)
    # The cells most of whose rows are hidden by the sites' minimum cluster sizes.
    unseen: list[int] = field(default_factory=list)
    # The agreement with the labels, and Cramér's V with the sites. Each list has an entry for the
    # cells, and then one for each of several sets.
    label_scores: list[dict[str, float]] = field(default_factory=list)
    site_association: list[float] = field(default_factory=list)
    # The cells whose sites hold little else.
    whole_sites: list[int] = field(default_factory=list)
    # The two directions of the clusters' map, of any length, with shape (2, n_features).
    plane: list[list[int]] = field(default_factory=list)
    # Each cell's covariance on that plane, as xx, xy and yy, with shape (n_cells, 3).
    spreads: list[list[float]] = field(default_factory=list)
    # How far each centroid has moved from the model of --init, in scaled units.
    moved: list[float] = field(default_factory=list)

    @property
    def set_sizes(self) -> Sizes:
        """Return how many protocentroids each of the model's sets has."""
        return parse_sets(self.sets)


@dataclass
class Study:
    """A study holds the results of the models that a run has fitted, and what is true of all."""

    # The `sets` of the result that was chosen among `sizes`.
    chosen: str
    sizes: list[SizeResult]
    # How many rows and sites there were.
    rows: int
    sites: int
    # Counts under this are suppressed.
    min_published: int
    # The measure that has chosen among several sizes.
    criterion: str = ""
    # What the server saw: totals, or each of the sites. It is empty where the rows were pooled.
    server_saw: str = ""
    # Whether the run could give the sites offsets.
    site_effects: bool = False
    # How many resamples the stability is of.
    resamples: int = 0
    # Under --epsilon: the standard deviation of the noise in a silhouette.
    silhouette_error: float = 0.0
    # The inertia about the rows' mean.
    total_inertia: float | None = None
    # The share of each column's variance that lies between the sites.
    between_sites: dict[str, float] | None = None
    # Each feature's mean and standard deviation in the data's units, with shape (n_features, 2).
    columns: list[list[float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # What was not measured, and why.
    left_out: list[str] = field(default_factory=list)

    def result_for(self, sizes: Sizes | None = None) -> SizeResult:
        """Return the result of the model with these set sizes, by default the chosen one."""
        sets = self.chosen if sizes is None else format_sets(sizes)
        return next(result for result in self.sizes if result.sets == sets)

    def to_details(self) -> dict[str, Any]:
        """Return the study for a model file's JSON, with the version of this form."""
        details: dict[str, Any] = {"version": _VERSION}
        for name, value in asdict(self).items():
            details[_STORED_KEY_BY_FIELD.get(name, name)] = value
        return details

    @classmethod
    def from_details(cls, details: Any) -> "Study":
        """Rebuild a study from `to_details`.

        Details that make no sense raise TypeError or ValueError.
        """
        if details["version"] > _VERSION:
            raise NewerFormatError("Its study is from a later fedkr. Upgrade fedkr.")

        field_by_key = {key: name for name, key in _STORED_KEY_BY_FIELD.items()}
        values = {field_by_key.get(key, key): details[key] for key in details}
        study = validate_json_as(cls, values)

        if not all(map(_lists_fit_cells, study.sizes)):
            raise ValueError("its lists do not fit its clusters")
        if study.chosen not in (result.sets for result in study.sizes):
            raise ValueError("it lacks the size that it has chosen")
        return study


def _lists_fit_cells(result: SizeResult) -> bool:
    """Check that each list by cell is empty or complete, and that every cell named exists."""
    n_cells = math.prod(result.set_sizes)
    by_cell: list[list[Any]] = [result.rows, result.cluster_stability, result.spreads, result.moved]
    if any(len(values) not in (0, n_cells) for values in by_cell):
        return False

    profiled_cells = [record.cluster or 0 for record in result.profile]
    named_cells = result.unseen + result.whole_sites + profiled_cells
    return all(0 <= cell < n_cells for cell in named_cells)
