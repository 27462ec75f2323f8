"""Declare the options for the model and its study, which pooled and federated fits share."""

import math
from dataclasses import dataclass
from typing import Any, Self

from fedkr import registry
from fedkr.core.em.covariances import COVARIANCE_TYPES
from fedkr.errors import FedkrError
from fedkr.limits import (
    MAX_RESAMPLES,
    MAX_STUDIED_CELLS,
    Sizes,
    check_study_cell_limit,
    parse_device,
    parse_size_range,
)
from fedkr.settings.data import NAMED_DATASETS, DataSettings
from fedkr.settings.declaring import (
    OptionTrait,
    column_option,
    common_option,
    engine_option,
    search_option,
    study_option,
)
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE

# The most clusters that get a profile without --profile on. A profile asks more of the sites, and
# grows with the clusters. The help of --profile quotes this number.
_MAX_AUTO_PROFILED_CELLS = 50

_STUDY_TRAITS = (
    OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.STUDY_ONLY | OptionTrait.YIELDS_TO_PLUG_IN
)


@dataclass(frozen=True, kw_only=True)
class ModelSettings(DataSettings):
    """These options say what is fitted, whether the rows are pooled or federated."""

    sets: str = common_option(
        "10x10",
        "the sizes of the protocentroid sets; one number is plain k-means, a range such as 2..8 or "
        "2..4x2 fits each size and compares them, and auto chooses by BIC",
        traits=OptionTrait.SET_BY_COMPARE,
    )
    strategy: str = common_option(
        "exact",
        "exact for k-means, mixture, or your own mixture as FILE.py:Class",
        traits=OptionTrait.SET_BY_COMPARE,
    )
    covariance: str = search_option(
        "auto",
        "of a mixture's clusters; auto is full where the rows can bear it",
        choices=("auto", *COVARIANCE_TYPES),
        traits=OptionTrait.YIELDS_TO_PLUG_IN,
    )
    variance_floor: float | None = search_option(
        None,
        "the least variance in a mixture's cluster, as a share of its column's (default: 1e-6, "
        "and 0.2 where a cluster would collapse onto one value)",
        kind=float,
        low=0,
        high=1,
        traits=OptionTrait.YIELDS_TO_PLUG_IN,
    )
    stability: int = study_option(
        0,
        "refit on so many resamples, such as 20, to see which clusters come back",
        low=0,
        high=MAX_RESAMPLES,
        traits=_STUDY_TRAITS,
    )
    profile: str | None = study_option(
        None,
        "describe each cluster, column by column, and check the clusters against the sites "
        "(default: auto, for up to 50 clusters)",
        kind=str,
        choices=("auto", "on", "off"),
        traits=_STUDY_TRAITS,
    )
    min_published: int | None = study_option(
        None,
        "the smallest count that the results show; the fit stays the same (default: "
        "--min-cluster-size, and for serve at least 5)",
        kind=int,
        low=1,
        traits=_STUDY_TRAITS,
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
        False,
        "give each site an offset of its own, which stays there",
        traits=OptionTrait.YIELDS_TO_PLUG_IN,
    )
    device: str = engine_option(
        "cpu",
        "cpu, cuda, mps or auto",
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.NOT_FROM_THE_SERVER,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_device(self.device, "--device")
        if len(self.size_range) > 1 or self.stability or self.profile == "on":
            check_study_cell_limit(max(self.size_range, key=math.prod))

        if self.prepare != "none" and self.allows_gaps:
            raise FedkrError("--prepare needs whole rows. Use --missing drop.")
        if self.prepare == "unit" and self.categorical:
            raise FedkrError("--prepare unit is for numbers. Leave out it, or the --categorical.")

        has_gaussians = self.strategy == "mixture"
        if not has_gaussians and (self.covariance != "auto" or self.variance_floor is not None):
            raise FedkrError("--covariance and --variance-floor need --strategy mixture.")

    @classmethod
    def make(cls, **values: Any) -> Self:
        """Make the options from a user's keywords. For a mixture, --sets defaults to auto."""
        strategy = values.get("strategy") or "exact"
        name = registry.register_class(strategy) if isinstance(strategy, type) else strategy

        can_be_mixture = name == "mixture" or ":" in str(name)
        has_size = values.get("sets") or values.get("budget")
        if can_be_mixture and not has_size and registry.mixture_family(name):
            values["sets"] = "auto"
        return super().make(**values)

    @property
    def uses_handwriting_features(self) -> bool:
        """Return whether the features are made from images."""
        return self.prepare == "handwriting"

    @property
    def auto_sets(self) -> bool:
        """Return whether the fit chooses the sets, by BIC."""
        return self.sets == "auto"

    @property
    def size_range(self) -> list[Sizes]:
        """Return the set sizes of each model that --sets names, the smallest first.

        auto sets out from one cluster.
        """
        return [(1,)] if self.auto_sets else list(parse_size_range(self.sets))

    @property
    def sizes(self) -> Sizes:
        """Return the model's set sizes, or with a range those of the largest model."""
        return self.size_range[-1]

    @property
    def fits_several_models(self) -> bool:
        """Return whether a study fits several models side by side."""
        return bool(self.stability) or len(self.size_range) > 1

    @property
    def wants_profile(self) -> bool:
        """Return whether the options ask for a profile of the clusters."""
        return self.profile in ("auto", "on") or bool(self.describe)

    @property
    def max_profiled_cells(self) -> int:
        """Return the most clusters that a model may have and still get a profile."""
        if not self.wants_profile:
            return 0
        return MAX_STUDIED_CELLS if self.profile == "on" else _MAX_AUTO_PROFILED_CELLS

    def profiles_clustered_columns(self, has_column_names: bool) -> bool:
        """Return whether a profile has the clustered columns. Unnamed ones need --profile on."""
        if not self.wants_profile or self.uses_handwriting_features:
            return False
        return has_column_names or self.profile == "on"

    def resolve_min_logged(self, min_published: int) -> int:
        """Return the smallest count that notes and a run's tables show, given a study's.

        They stay whole unless somebody has asked for more than the default.
        """
        if min_published > DEFAULT_MIN_CLUSTER_SIZE or self.min_published:
            return min_published
        return 1

    @property
    def resolved_scale(self) -> str:
        """Return what --scale stands for where the rows come from --data."""
        return self.resolve_scale_for(real_sites=False)

    def resolve_scale_for(self, real_sites: bool) -> str:
        """Return what --scale stands for, with auto turned into max or none.

        Real sites read their own files, whatever `data` says.
        """
        if self.scale != "auto":
            return self.scale
        if self.data in NAMED_DATASETS and self.prepare == "none" and not real_sites:
            return "max"
        return "none"
