"""The options for reading, splitting and scaling data, and for the model's shape."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from fedkr import registry
from fedkr.core.em.covariances import COVARIANCES
from fedkr.errors import FedkrError
from fedkr.limits import (
    MAX_RESAMPLES,
    MAX_STUDIED_CELLS,
    Sizes,
    check_studied,
    parse_device,
    parse_shapes,
)
from fedkr.options import Config, Options, flag
from fedkr.settings.declaring import (
    Trait,
    column_option,
    common_option,
    engine_option,
    layout_option,
    privacy_option,
    search_option,
    split_option,
    study_option,
)
from fedkr.settings.privacy import DEFAULT_FLOOR

DEFAULT_CLIENTS = 10
NAMED_DATA = ("digits", "femnist")
PARTS = {"also_read": ("index", "comments", "totals", "empty"), "leave_out": ("hidden", "totals")}
_MOST_PROFILED = 50
_LIST: dict[str, Any] = {"kind": str, "many": True}


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Options):
    """How a data file is read."""

    label: str | None = column_option(
        None,
        "the column of true classes, used only for scoring",
        kind=str,
        traits=Trait.NAMES_COLUMNS,
    )
    site: str | None = column_option(
        None, "the column that says which client has each row", kind=str, traits=Trait.SIMULATED
    )
    group: str | None = column_option(
        None,
        "the column of groups, each kept whole at one client",
        kind=str,
        traits=Trait.NAMES_COLUMNS,
    )
    person: str | None = privacy_option(
        None,
        "the column of persons, all of whose rows --epsilon then protects as one",
        kind=str,
        traits=Trait.NEW,
    )
    features: str | None = column_option(
        None,
        "the columns to cluster, with commas (default: all others)",
        **_LIST,
        traits=Trait.NAMES_COLUMNS,
    )
    exclude: str | None = column_option(
        None, "columns to leave out, with commas", **_LIST, traits=Trait.NAMES_COLUMNS
    )
    describe: str | None = study_option(
        None,
        "columns that are not clustered, but shown for each cluster in the profile",
        **_LIST,
        traits=Trait.OF_A_STUDY | Trait.NAMES_COLUMNS | Trait.NEW,
    )
    categorical: str | None = column_option(
        None,
        "columns of words or codes, which become an indicator a level",
        **_LIST,
        traits=Trait.NAMES_COLUMNS,
    )
    na: str | None = column_option(
        None,
        "values that mean missing, with commas, such as -9,n.d.; COLUMN=CODE is for one column",
        **_LIST,
        traits=Trait.OF_THE_VALUES,
    )
    censored: str = column_option(
        "error",
        "how to read <0.5 and >90: half gives 0.25 and 90, and limit gives 0.5 and 90",
        choices=("error", "half", "limit"),
        traits=Trait.OF_THE_VALUES | Trait.NEW,
    )
    exact_levels: bool = column_option(
        False,
        "levels are as written: case counts, and NA is a level",
        traits=Trait.OF_THE_VALUES | Trait.NEW,
    )
    transpose: bool = layout_option(
        False, "each column of the file is a row to cluster", traits=Trait.SITES_OWN | Trait.NEW
    )
    also_read: str | None = layout_option(
        None,
        f"what to read that is usually not: {', '.join(PARTS['also_read'])}",
        **_LIST,
        traits=Trait.SITES_OWN | Trait.NEW,
    )
    leave_out: str | None = layout_option(
        None,
        f"rows to leave out: {', '.join(PARTS['leave_out'])}",
        **_LIST,
        traits=Trait.SITES_OWN | Trait.NEW,
    )
    header: str = layout_option(
        "auto",
        "whether the first line names the columns",
        choices=("auto", "yes", "no"),
        traits=Trait.SITES_OWN,
    )
    skip_rows: int = layout_option(0, "lines to skip at the top", low=0, traits=Trait.SITES_OWN)
    skip_footer: int = layout_option(0, "rows to skip at the bottom", low=0, traits=Trait.SITES_OWN)
    delimiter: str | None = layout_option(
        None, "a character, tab or space (default: detected)", kind=str, traits=Trait.SITES_OWN
    )
    decimal: str = layout_option("auto", "the decimal mark", choices=("auto", "point", "comma"))
    encoding: str | None = layout_option(
        None, "such as cp1251 (default: detected)", kind=str, traits=Trait.SITES_OWN
    )
    sheet: str | None = layout_option(
        None, "the sheet of a workbook that has several", kind=str, traits=Trait.SITES_OWN
    )
    writers: int | None = split_option(
        None,
        "keep only this many writers (groups), a fixed random choice",
        kind=int,
        low=1,
        traits=Trait.SIMULATED | Trait.NOT_FROM_THE_SERVER,
    )
    benchmark_writers: bool = split_option(
        False,
        "keep only the 100 FEMNIST writers on whom the manual's figures were measured",
        traits=Trait.SIMULATED | Trait.NEW | Trait.NOT_FROM_THE_SERVER,
    )
    missing: str = column_option(
        "error",
        "what to do about blank, NaN and infinite values: stop, keep the gap, drop the row, or "
        "fill in the mean",
        choices=("error", "keep", "drop", "mean"),
        traits=Trait.OF_THE_VALUES,
    )
    drop_most: bool = column_option(
        False, "let --missing drop leave out over half of a file's rows", traits=Trait.SITES_OWN
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, known in PARTS.items():
            for part in sorted(self._parts(name) - set(known)):
                raise FedkrError(f"{flag(name)} has {part!r}. Choose from {', '.join(known)}.")
        if self.reads("totals") and self.leaves_out("totals"):
            raise FedkrError("--also-read and --leave-out both have totals. Choose one.")
        if self.writers and self.benchmark_writers:
            raise FedkrError("--writers and --benchmark-writers both choose writers. Give one.")

    @property
    def chooses_writers(self) -> bool:
        return bool(self.writers or self.benchmark_writers)

    def with_all_writers(self) -> Self:
        return replace(self, writers=None, benchmark_writers=False)

    @property
    def keeps_gaps(self) -> bool:
        return self.missing == "keep"

    @property
    def allows_gaps(self) -> bool:
        """Whether a row with a gap is clustered."""
        return self.missing in ("keep", "mean")

    def reads(self, part: str) -> bool:
        return part in self._parts("also_read")

    def leaves_out(self, part: str) -> bool:
        return part in self._parts("leave_out")

    def _parts(self, name: str) -> set[str]:
        return set((getattr(self, name) or "").replace(",", " ").split())

    def reading_options(self) -> Config:
        """Those that differ from the defaults, for a model to remember."""
        own, usual = (
            ReadSettings.from_config(self.to_config()).with_all_writers().to_config(),
            ReadSettings().to_config(),
        )
        return {key: value for key, value in own.items() if value != usual[key]}


@dataclass(frozen=True, kw_only=True)
class DataSettings(ReadSettings):
    data: str = common_option(
        "digits",
        "digits, femnist, a file, or a folder with one file a client",
        traits=Trait.FREE_ON_RESUME | Trait.SIMULATED,
    )
    seed: int = common_option(0, "fixes every random choice", low=0, high=2**32 - 1)


@dataclass(frozen=True, kw_only=True)
class PartitionSettings(DataSettings):
    """How rows go to clients."""

    clients: int | None = common_option(
        None,
        f"how many clients (default: one a file or site, otherwise {DEFAULT_CLIENTS})",
        kind=int,
        low=1,
        high=100_000,
        traits=Trait.FREE_ON_RESUME,
    )
    partition: str = split_option(
        "auto",
        "how to split the rows; auto keeps groups whole where there are any, and is iid otherwise",
        choices=("auto", "writer", "iid", "dirichlet"),
        traits=Trait.SIMULATED,
    )
    alpha: float = split_option(
        0.5, "Dirichlet concentration; lower is more skewed", low=0.001, traits=Trait.SIMULATED
    )


@dataclass(frozen=True, kw_only=True)
class ModelSettings(DataSettings):
    """What is fitted, centrally or not."""

    sets: str = common_option(
        "10x10",
        "the sizes of the protocentroid sets; one number is plain k-means, a range such as 2..8 or "
        "2..4x2 fits each size and compares them, and auto chooses by BIC",
        traits=Trait.SET_BY_COMPARE,
    )
    strategy: str = common_option(
        "exact",
        "exact for k-means, mixture, or your own mixture as FILE.py:Class",
        traits=Trait.SET_BY_COMPARE,
    )
    covariance: str = search_option(
        "auto",
        "of a mixture's clusters; auto is full where the rows can bear it",
        choices=("auto", *COVARIANCES),
        traits=Trait.NEW,
    )
    variance_floor: float | None = search_option(
        None,
        "the least variance in a mixture's cluster, as a share of its column's (default: 1e-6, "
        "and 0.2 where a cluster would collapse onto one value)",
        kind=float,
        low=0,
        high=1,
        traits=Trait.NEW,
    )
    stability: int = study_option(
        0,
        "refit on so many resamples, such as 20, to see which clusters come back",
        low=0,
        high=MAX_RESAMPLES,
        traits=Trait.FREE_ON_RESUME | Trait.OF_A_STUDY | Trait.NEW,
    )
    profile: str | None = study_option(
        None,
        "describe each cluster, column by column, and check the clusters against the sites "
        "(default: auto, for up to 50 clusters)",
        kind=str,
        choices=("auto", "on", "off"),
        traits=Trait.FREE_ON_RESUME | Trait.OF_A_STUDY | Trait.NEW,
    )
    min_published: int | None = study_option(
        None,
        "the smallest count that the results show; the fit stays the same (default: "
        "--min-cluster-size, and for serve at least 5)",
        kind=int,
        low=1,
        traits=Trait.FREE_ON_RESUME | Trait.OF_A_STUDY | Trait.NEW,
    )
    scale: str = common_option(
        "auto",
        "divide by the largest magnitude, or standardise each column; auto is max for the named "
        "data sets and none for your own",
        choices=("auto", "none", "max", "standard"),
    )
    prepare: str = column_option(
        "none",
        "handwriting clusters square images by the shapes of their strokes, not by their pixels; "
        "unit brings each row to a length of 1, as for embeddings",
        choices=("none", "handwriting", "unit"),
    )
    site_effects: bool = search_option(
        False, "give each site an offset of its own, which stays there", traits=Trait.NEW
    )
    device: str = engine_option(
        "cpu", "cpu, cuda, mps or auto", traits=Trait.FREE_ON_RESUME | Trait.NOT_FROM_THE_SERVER
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_device(self.device, "--device")
        if len(self.shapes) > 1 or self.stability or self.profile == "on":
            check_studied(max(self.shapes, key=math.prod))
        if self.prepare != "none" and self.allows_gaps:
            raise FedkrError("--prepare needs whole rows. Use --missing drop.")
        if self.prepare == "unit" and self.categorical:
            raise FedkrError("--prepare unit is for numbers. Leave out it, or the --categorical.")
        has_gaussians = self.strategy == "mixture"
        if not has_gaussians and (self.covariance != "auto" or self.variance_floor is not None):
            raise FedkrError("--covariance and --variance-floor need --strategy mixture.")

    @classmethod
    def make(cls, **values: Any) -> Self:
        strategy = values.get("strategy") or "exact"
        name = registry.name_for(strategy) if isinstance(strategy, type) else strategy
        can_be_mixture = name == "mixture" or ":" in str(name)
        if can_be_mixture and not (values.get("sets") or values.get("budget")):
            values |= {"sets": "auto"} if registry.family_of(name) else {}
        return super().make(**values)

    @property
    def prepares(self) -> bool:
        """Whether the features are made from images."""
        return self.prepare == "handwriting"

    @property
    def auto_sets(self) -> bool:
        return self.sets == "auto"

    @property
    def shapes(self) -> list[Sizes]:
        """Each model that --sets names, the smallest first. auto sets out from one cluster."""
        return [(1,)] if self.auto_sets else list(parse_shapes(self.sets))

    @property
    def sizes(self) -> Sizes:
        """Of the model; with a range, of the largest."""
        return self.shapes[-1]

    @property
    def profiles(self) -> bool:
        return self.profile in ("auto", "on") or bool(self.describe)

    @property
    def most_profiled(self) -> int:
        """The clusters of a model that gets a profile."""
        if not self.profiles:
            return 0
        return MAX_STUDIED_CELLS if self.profile == "on" else _MOST_PROFILED

    def profiles_clustered(self, named: bool) -> bool:
        """Whether a profile has the clustered columns, if they are `named` or not."""
        return self.profiles and not self.prepares and (named or self.profile == "on")

    @property
    def tries_models(self) -> bool:
        """Whether a study fits several models side by side."""
        return bool(self.stability) or len(self.shapes) > 1

    @property
    def scaling(self) -> str:
        return self.scaling_of(real_sites=False)

    def least_logged(self, published: int) -> int:
        """Give the threshold for notes and a run's tables, where a study's is `published`.

        They stay whole unless somebody has asked for more than the default.
        """
        return published if published > DEFAULT_FLOOR or self.min_published else 1

    def scaling_of(self, real_sites: bool) -> str:
        """Real sites read their own files, whatever `data` says."""
        if self.scale != "auto":
            return self.scale
        return (
            "max"
            if self.data in NAMED_DATA and self.prepare == "none" and not real_sites
            else "none"
        )
