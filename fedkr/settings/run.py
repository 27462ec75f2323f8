"""The options of one federated run."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any, Self

from fedkr import registry
from fedkr.errors import FedkrError, UnprotectableError
from fedkr.limits import MAX_CELLS, format_sets, parse_budget
from fedkr.options import Options
from fedkr.settings.data import PartitionSettings
from fedkr.settings.declaring import (
    OptionTrait,
    common_option,
    engine_option,
    fault_option,
    option_names_with,
    privacy_option,
    search_option,
    split_option,
)
from fedkr.settings.deep import AUTOENCODER_DEFAULTS, DEEP_DEFAULTS_BY_STRATEGY, DeepSettings
from fedkr.settings.model import ModelSettings
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE, MIN_MASKED_SITES, PrivacySettings

CODECS = ("float32", "float16", "compact")
AGGREGATORS = ("sum", "product")
INITS = ("auto", "random", "k-means++", "farthest")


@dataclass(frozen=True, kw_only=True)
class Settings(PrivacySettings, DeepSettings, ModelSettings, PartitionSettings):
    """A federated run. The fields are the options of `fedkr simulate`.

    >>> Settings(sets=(4, 3), codec="compact").sets
    '4x3'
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
        traits=OptionTrait.STUDY_ONLY
        | OptionTrait.YIELDS_TO_PLUG_IN
        | OptionTrait.NOT_FROM_THE_SERVER,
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

    def __post_init__(self) -> None:
        if isinstance(self.strategy, type):
            object.__setattr__(self, "strategy", registry.register_class(self.strategy))
        if isinstance(self.strategy_options, dict):
            object.__setattr__(self, "strategy_options", json.dumps(self.strategy_options))
        if self.epsilon and self.prepare == "unit" and not self.bounds:
            object.__setattr__(self, "bounds", "-1:1")
        super().__post_init__()
        registry.check_name(self.strategy)
        self._fill_in_defaults(DEEP_DEFAULTS_BY_STRATEGY.get(self.strategy, AUTOENCODER_DEFAULTS))
        if len(self.size_range) == 1 and not self.auto_sets:
            object.__setattr__(self, "sets", format_sets(self.sizes))
        elif self.auto_sets and (self.is_deep or self.budget):
            raise FedkrError("--sets auto is not for deep strategies or --budget. Give the sizes.")
        if not self.auto_sets and math.prod(self.sizes) > MAX_CELLS:
            raise FedkrError(
                f"sets {self.sets} is past the limit of 2^62 cells, which a federated run must "
                "number. Use fewer sets, or `fedkr fit`."
            )
        if self.budget and parse_budget(self.budget)[1] and self.is_deep:
            raise FedkrError("A deep model's bytes are mostly weights. Give --budget in vectors.")
        if self.resume and (self.overwrite or not self.out):
            raise FedkrError("--resume needs --out with the run's folder, and no --overwrite.")
        if self.is_deep and self.hidden_widths and not 1 <= self.last_pretrain_round < self.rounds:
            raise FedkrError(
                f"{self.strategy} needs at least 2 --rounds, and more than --pretrain-rounds."
            )
        if self.is_deep and self.freeze_encoder and self.align_rounds:
            raise FedkrError("--align-rounds trains the encoder. Give it or --freeze-encoder.")
        if self.dropout and self.engine != "local":
            raise FedkrError("Only the local engine injects dropouts. Leave out --dropout.")
        # Of a plug-in only the server can tell, since this must not load it.
        if self.strategy in registry.STRATEGY_NAMES and self.strategy not in ("exact", "mixture"):
            self.refuse_options_needing_trials()
        for refused, reason in self._beyond_the_method():
            if refused:
                raise FedkrError(reason)
        if self.ray_address:
            self._check_ray_address(self.ray_address)
        for refused, reason in self._unprotected() if self.secure else ():
            if refused:
                raise UnprotectableError(f"{self.protection.flag} {reason}")

    def _check_ray_address(self, address: str) -> None:
        parts = re.fullmatch(r"(ray://)?[^/\s]+:([0-9]{1,5})", address)
        if not parts or int(parts[2]) >= 2**16:
            raise FedkrError(f"--ray-address is {address!r}. Give the head node's HOST:PORT.")
        if self.engine != "ray":
            raise FedkrError("--ray-address needs --engine ray.")
        if self.device.startswith("cuda:"):
            raise FedkrError("On a cluster, Ray picks each worker's GPU. Give --device cuda.")

    @property
    def _needs_sums(self) -> str:
        """The option, if any, that a product can't have."""
        if self.site_effects:
            return "--site-effects"
        return "--missing keep" if self.keeps_gaps else ""

    def refuse_options_needing_trials(self) -> None:
        """For a strategy that has no start by trials: refuse the options that need one."""
        tried = (
            "A range of --sets"
            if len(self.size_range) > 1
            else "--stability" * self.fits_several_models
        )
        if asked := self._needs_sums or tried:
            name = self.strategy_name
            raise FedkrError(f"{asked} needs the strategy exact or mixture, not {name}.")

    def _beyond_the_method(self) -> Iterator[tuple[object, str]]:
        """What the strategy can't do, if true, and why."""
        yield (
            self.is_deep and (self.describe or self.profile == "on"),
            "A deep strategy has no profile. Leave out --describe and --profile.",
        )
        yield (
            self.init and (self.is_deep or self.strategy in ("fkm", "kfed")),
            f"{self.strategy} can't keep the cluster numbers of --init. Use --strategy exact.",
        )
        yield (
            self.init and (self.auto_sets or self.budget or len(self.size_range) > 1),
            "--init keeps its model's clusters. Leave out --sets and --budget.",
        )
        yield (
            self._needs_sums and self.is_product,
            f"{self._needs_sums} covers sums only. Use --aggregator sum.",
        )
        yield (
            self.local_k and not self.is_one_shot,
            f"--local-k is not for {self.strategy_name}. Choose kfed, or leave it out.",
        )
        yield (
            self.local_k and (self.auto_sets or self.budget or len(self.sizes) > 1),
            "k-FED is plain k-means. With --local-k, give --sets one number, such as 10.",
        )
        yield (
            self.local_k and self.local_k > self.sizes[0],
            f"--local-k is {self.local_k}, but a client of k-FED has no more centres than the "
            f"model, which has {self.sets}. Lower it; the authors advise up to the square root.",
        )

    def _unprotected(self) -> Iterator[tuple[object, str]]:
        """What would break the guarantee, if true, and why."""
        yield (
            self.fraction < 1,
            "can't protect --fraction: totals over changing sites reveal single sites by their "
            "differences. Leave it out.",
        )
        yield (
            self.clients and self.clients < max(MIN_MASKED_SITES, self.colluding + 1),
            f"needs at least {MIN_MASKED_SITES} sites, and more than --colluding, since the others can "
            f"subtract their parts from a total. There are {self.clients}.",
        )
        if not self.epsilon:
            return
        yield (
            self.is_product or (self.aggregator == "product" and self.auto_sets),
            "covers sums only: the noise is not calibrated for a product's denominators. "
            "Use --aggregator sum.",
        )
        yield (
            self.site_effects,
            "can't protect --site-effects: one row moves its site's offset, and so every other "
            "row's part. Leave that out.",
        )
        yield (
            self.holdout,
            "can't protect --holdout, since one row changes which others are held out. Score the "
            "model on other rows with fedkr predict.",
        )
        yield (
            self.min_cluster_size > DEFAULT_MIN_CLUSTER_SIZE,
            "takes the place of --min-cluster-size, under which one row could move others in or "
            "out. Leave that out.",
        )
        yield (
            self.rounds == 1,
            "needs at least 2 --rounds, since the last one only scores the model.",
        )
        yield (
            self.tol,
            "shares the budget among the rounds in advance, so it can't stop at --tol. "
            "Leave that out.",
        )
        yield (
            self.budget and parse_budget(self.budget)[1],
            "can't try models out to fit a --budget of bytes. Give it in vectors.",
        )

    @classmethod
    def make(cls, **values: Any) -> Self:
        if values.get("sets") and values.get("budget"):
            raise FedkrError("--budget chooses the sets. Give it or --sets, not both.")
        if values.get("epsilon") and values.get("rounds") is None:
            values["auto_rounds"] = True
        named = cls(**{k: values[k] for k in ("strategy", "strategy_options") if k in values})
        declared = strategy_options_class(named.strategy)
        own = {f.name: values.pop(f.name) for f in fields(declared) if f.name in values}
        if config := declared.make(**named._given_options() | own).to_config():
            values["strategy_options"] = json.dumps(config)
        return super().make(**values)

    def parse_strategy_options(self, declared: type[Options]) -> Options:
        """The strategy's own options."""
        return declared.make(**self._given_options())

    def _given_options(self) -> dict[str, Any]:
        try:
            given = json.loads(self.strategy_options or "{}")
            return {key.replace("-", "_"): value for key, value in given.items()}
        except (ValueError, AttributeError, RecursionError):
            raise FedkrError(
                f"--strategy-options is {self.strategy_options!r:.60}. "
                'Give JSON, such as {"step": 0.5}.'
            ) from None

    @property
    def strategy_name(self) -> str:
        return registry.short_name(self.strategy)

    @property
    def default_query(self) -> str:
        known = registry.BUILT_IN.get(self.strategy)
        return known.default_query if known else ""

    @property
    def needs_every_site(self) -> bool:
        return not self.allow_missing if self.secure else self.quorum == 1

    @property
    def is_deep(self) -> bool:
        return self.strategy in DEEP_DEFAULTS_BY_STRATEGY

    @property
    def needs_moments(self) -> bool:
        """Whether sites must describe their columns before round 1. A mixture needs that too."""
        by_method = self.is_deep or self.site_effects or self.fits_several_models
        return by_method or self.resolved_scale == "standard" or self.allows_gaps

    @property
    def wants_profile(self) -> bool:
        """Whether the sites are asked to describe the clusters, after the last round."""
        if self.is_deep:
            return False
        # The other scores are chosen so that sites tell less, or are asked less often.
        asked = self.profile == "on" or bool(self.describe)
        return super().wants_profile and (asked or self.score not in ("inertia", "sample"))

    @property
    def has_study(self) -> bool:
        """Whether some part of a study follows the last round."""
        return bool(self.wants_profile or self.fits_several_models or self.init)

    def resolve_min_published(self, own_minima: Iterable[int] = ()) -> int:
        """The smallest count that the results show. Without noise, the sites' minima raise it."""
        if self.epsilon:
            return self.min_published or 1
        return max([self.min_published or self.min_cluster_size, *own_minima])

    @property
    def is_product(self) -> bool:
        return self.aggregator == "product" and max(map(len, self.size_range)) > 1

    @property
    def is_one_shot(self) -> bool:
        """Whether the clients upload once, and the one round only delivers the model."""
        return self.strategy == "kfed"

    @property
    def last_pretrain_round(self) -> int:
        """The last round of pretraining, in which clients summarise their latent rows."""
        return self.pretrain_rounds or self.rounds * 7 // 10

    @property
    def rounds_to_align(self) -> int:
        usual = 0 if self.freeze_encoder else (self.rounds - self.last_pretrain_round) // 2
        return usual if self.align_rounds is None else self.align_rounds

    @property
    def clients_keep_model(self) -> bool:
        """Then a broadcast can leave out what they hold. Otherwise they save the memory."""
        stands_still = self.freeze_encoder or (self.is_deep and self.secure)  # in the masked start
        return self.codec == "compact" or self.aggregator == "product" or stands_still


def strategy_options_class(strategy: str) -> type[Options]:
    """The options that a plug-in declares. This loads it, so a site calls it only if allowed."""
    taken = Settings.__dataclass_fields__.keys() - option_names_with(
        OptionTrait.YIELDS_TO_PLUG_IN, Settings
    )
    return registry.declared_options(strategy, taken)
