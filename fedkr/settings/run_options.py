"""Declare the options that only a federated run has, and work out what follows from them."""

from collections.abc import Iterable
from dataclasses import dataclass

from fedkr import registry
from fedkr.settings.data import PartitionSettings
from fedkr.settings.declaring import (
    OptionTrait,
    common_option,
    engine_option,
    fault_option,
    privacy_option,
    search_option,
    split_option,
)
from fedkr.settings.deep import DEEP_DEFAULTS_BY_STRATEGY, DeepSettings
from fedkr.settings.model import ModelSettings
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE, PrivacySettings

CODECS = ("float32", "float16", "compact")
AGGREGATORS = ("sum", "product")
INITS = ("auto", "random", "k-means++", "farthest")  # how a pooled fit's restarts may begin

# The share of a deep run's rounds that pretrain by default. The rest align and train jointly. The
# help of --pretrain-rounds quotes this number.
_PRETRAIN_PERCENT = 70


@dataclass(frozen=True, kw_only=True)
class FederatedOptions(PrivacySettings, DeepSettings, ModelSettings, PartitionSettings):
    """This class joins all the options of a federated run.

    Make its subclass `Settings`, which also completes them and checks that they go together.
    """

    strategy: str = common_option(
        "exact",
        f"{', '.join(registry.STRATEGY_NAMES)}, or your own as FILE.py:Class or module:Class",
        traits=OptionTrait.SET_BY_COMPARE,
    )
    strategy_options: str | None = search_option(
        None,
        "your own strategy's options as JSON, in place of their flags",
        kind=str,
        traits=OptionTrait.SET_BY_COMPARE,
    )
    aggregator: str = search_option(
        "sum", "how protocentroids make a centroid", choices=AGGREGATORS
    )
    budget: str | None = search_option(
        None,
        "choose the sets: a number of vectors (24), or bytes a broadcast (4kB)",
        kind=str,
        traits=OptionTrait.SET_BY_COMPARE,
    )
    rounds: int = common_option(
        20,
        "how many times the model is broadcast",
        low=1,
        high=100_000,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.SET_BY_COMPARE,
    )
    auto_rounds: bool = privacy_option(
        False,
        "with --epsilon, take fewer rounds where that is better (default without --rounds)",
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    tol: float = search_option(
        0.0,
        "stop once inertia changes by less than this share a round (serve: 1e-4; "
        "with --init or a range of sizes, and no --rounds: 1e-5)",
        low=0,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    codec: str = common_option(
        "float32",
        "how vectors are written into messages",
        choices=CODECS,
        traits=OptionTrait.SET_BY_COMPARE,
    )
    min_cluster_size: int = privacy_option(
        DEFAULT_MIN_CLUSTER_SIZE,
        "no mean of fewer rows leaves a client, but by fuzzy or a plug-in",
        low=1,
        traits=OptionTrait.NOT_FROM_THE_SERVER,
    )
    init: str | None = search_option(
        None,
        "a model or run folder to go on from, with its scaling and cluster numbers",
        kind=str,
        traits=(
            OptionTrait.STUDY_ONLY | OptionTrait.YIELDS_TO_PLUG_IN | OptionTrait.NOT_FROM_THE_SERVER
        ),
    )
    n_init: int = search_option(
        4, "restarts whenever the server clusters the clients' means", low=1
    )
    start_clients: int = search_option(
        32, "the most clients that send exact's starting summary", low=1
    )
    local_k: int | None = search_option(
        None,
        "with kfed, run k-FED as published, with this many centres at each client",
        kind=int,
        low=1,
        traits=OptionTrait.YIELDS_TO_PLUG_IN,
    )
    moves: str = search_option(
        "on",
        "whether exact moves protocentroids to badly fitted rows, or takes Lloyd's steps alone",
        choices=("on", "off"),
    )
    fraction: float = fault_option(1.0, "the share of clients sampled each round", low=1e-6, high=1)
    score: str = split_option(
        "all",
        "who is scored: all clients, the round's sample, or the sample by inertia alone",
        choices=("all", "sample", "inertia"),
    )
    holdout: float = split_option(
        0.0,
        "the share of rows, or of whole groups, that is kept out of training and scored apart",
        low=0,
        high=0.99,
    )
    timeout: float = fault_option(
        600.0,
        "seconds that a round waits for replies",
        low=0.01,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    connect_timeout: float = fault_option(
        300.0,
        "seconds that round 1 waits for the nodes",
        low=0.01,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    quorum: float = fault_option(
        0.5,
        "the share of asked clients that must reply",
        low=0,
        high=1,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    dropout: float = fault_option(
        0.0,
        "chance that a client misses a round (local engine)",
        low=0,
        high=1,
        traits=OptionTrait.SIMULATION_ONLY,
    )
    engine: str = engine_option(
        "local",
        "what carries the messages",
        choices=("local", "ray", "processes"),
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.SIMULATION_ONLY,
    )
    ray_address: str | None = engine_option(
        None,
        "HOST:PORT of an existing Ray cluster, for --engine ray",
        kind=str,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.SIMULATION_ONLY,
    )
    out: str | None = common_option(
        None,
        "the run folder (default: a new one under runs/)",
        kind=str,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.SET_BY_COMPARE,
    )
    resume: bool = common_option(
        False,
        "go on from the checkpoint in the run folder",
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    overwrite: bool = common_option(
        False, "replace an earlier run in the run folder", traits=OptionTrait.MAY_CHANGE_ON_RESUME
    )

    @property
    def strategy_name(self) -> str:
        """Return the strategy's name, without a plug-in's file or module."""
        return registry.short_name(self.strategy)

    @property
    def default_query(self) -> str:
        """Return the name of the query that an open round leaves unsaid, or else empty text."""
        built_in = registry.BUILT_IN.get(self.strategy)
        return built_in.default_query if built_in else ""

    @property
    def is_deep(self) -> bool:
        """Return whether the strategy is one of ours that train a network."""
        return self.strategy in DEEP_DEFAULTS_BY_STRATEGY

    @property
    def is_product(self) -> bool:
        """Return whether centroids are products of protocentroids, which takes several sets."""
        return self.aggregator == "product" and max(map(len, self.size_range)) > 1

    @property
    def is_one_shot(self) -> bool:
        """Return whether the clients upload once, and the one round only delivers the model."""
        return self.strategy == "kfed"

    @property
    def needs_every_site(self) -> bool:
        """Return whether a round fails if any site that it asks does not reply."""
        if self.secure:
            return not self.allow_missing
        return self.quorum == 1

    @property
    def needs_moments(self) -> bool:
        """Return whether sites must describe their columns before round 1.

        A mixture needs that too, which its strategy says for itself.
        """
        method_needs_them = self.is_deep or self.site_effects or self.fits_several_models
        return method_needs_them or self.resolved_scale == "standard" or self.allows_gaps

    @property
    def clients_keep_model(self) -> bool:
        """Return whether clients hold on to the model between messages.

        If they do, a broadcast can leave out what they hold. Otherwise they save the memory.
        """
        # A network also stays as it is during the masked start.
        network_stands_still = self.freeze_encoder or (self.is_deep and self.secure)
        return self.codec == "compact" or self.aggregator == "product" or network_stands_still

    @property
    def wants_profile(self) -> bool:
        """Return whether the sites are asked to describe the clusters, after the last round."""
        if self.is_deep:
            return False
        is_explicit = self.profile == "on" or bool(self.describe)
        # These scores are chosen so that sites tell less, or are asked less often.
        spares_sites = self.score in ("inertia", "sample")
        return super().wants_profile and (is_explicit or not spares_sites)

    @property
    def has_study(self) -> bool:
        """Return whether some part of a study follows the last round."""
        return bool(self.wants_profile or self.fits_several_models or self.init)

    def resolve_min_published(self, site_min_cluster_sizes: Iterable[int] = ()) -> int:
        """Return the smallest count that the results show.

        Without noise, it is at least each of the sites' own minimum cluster sizes.
        """
        if self.epsilon:
            return self.min_published or 1
        return max([self.min_published or self.min_cluster_size, *site_min_cluster_sizes])

    @property
    def last_pretrain_round(self) -> int:
        """Return the last round of pretraining, in which clients summarise their latent rows."""
        return self.pretrain_rounds or self.rounds * _PRETRAIN_PERCENT // 100

    @property
    def rounds_to_align(self) -> int:
        """Return how many of the rounds after pretraining give each cluster a cell of its own."""
        if self.align_rounds is not None:
            return self.align_rounds
        if self.freeze_encoder:
            return 0
        return (self.rounds - self.last_pretrain_round) // 2
