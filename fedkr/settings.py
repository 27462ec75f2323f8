"""Every option, with its default and its limits."""

import json
import re
from dataclasses import dataclass, fields
from typing import Any, Self

from fedkr import registry
from fedkr.errors import FedkrError
from fedkr.limits import Sizes, format_sets, parse_budget, parse_device, parse_sets
from fedkr.options import Config, Options, option

CODECS = ("float32", "float16", "compact")
AGGREGATORS = ("sum", "product")
INITS = ("auto", "random", "k-means++", "farthest")
DEFAULT_CLIENTS = 10
NAMED_DATA = ("digits", "femnist")


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Options):
    """How a data file is read."""

    label: str | None = option(None, "the column of true classes, used only for scoring", kind=str)
    site: str | None = option(None, "the column that says which client has each row", kind=str)
    group: str | None = option(
        None, "the column of groups, each kept whole at one client", kind=str
    )
    features: str | None = option(
        None, "the columns to cluster, with commas (default: all others)", kind=str, many=True
    )
    exclude: str | None = option(None, "columns to leave out, with commas", kind=str, many=True)
    categorical: str | None = option(
        None, "columns of words or codes, which become an indicator a level", kind=str, many=True
    )
    na: str | None = option(
        None, "values that mean missing, with commas, such as -9,n.d.", kind=str, many=True
    )
    header: str = option(
        "auto", "whether the first line names the columns", choices=("auto", "yes", "no")
    )
    skip_rows: int = option(0, "lines to skip at the top", low=0)
    skip_footer: int = option(0, "rows to skip at the bottom", low=0)
    delimiter: str | None = option(None, "a character, tab or space (default: detected)", kind=str)
    decimal: str = option("auto", "the decimal mark", choices=("auto", "point", "comma"))
    encoding: str | None = option(None, "such as cp1251 (default: detected)", kind=str)
    sheet: str | None = option(None, "the sheet of a workbook that has several", kind=str)
    writers: int | None = option(
        None, "keep only this many writers (groups), a fixed random choice", kind=int, low=1
    )
    missing: str = option(
        "error",
        "what to do about blank, NaN and infinite values: stop, drop the row, or fill in the mean",
        choices=("error", "drop", "mean"),
    )
    drop_most: bool = option(False, "let --missing drop leave out over half of a file's rows")

    def reading_options(self) -> Config:
        """Those that differ from the defaults, for a model to remember."""
        own, usual = (
            ReadSettings.from_config(self.to_config()).to_config(),
            ReadSettings().to_config(),
        )
        return {
            key: value for key, value in own.items() if value != usual[key] and key != "writers"
        }


@dataclass(frozen=True, kw_only=True)
class DataSettings(ReadSettings):
    data: str = option("digits", "digits, femnist, a file, or a folder with one file a client")
    seed: int = option(0, "fixes every random choice", low=0, high=2**32 - 1)


@dataclass(frozen=True, kw_only=True)
class PartitionSettings(DataSettings):
    """How rows go to clients."""

    clients: int | None = option(
        None,
        f"how many clients (default: one a file or site, otherwise {DEFAULT_CLIENTS})",
        kind=int,
        low=1,
        high=100_000,
    )
    partition: str = option(
        "auto",
        "how to split the rows; auto keeps groups whole where there are any, and is iid otherwise",
        choices=("auto", "writer", "iid", "dirichlet"),
    )
    alpha: float = option(0.5, "Dirichlet concentration; lower is more skewed", low=0.001)


@dataclass(frozen=True, kw_only=True)
class ModelSettings(DataSettings):
    """What is fitted, centrally or not."""

    sets: str = option(
        "10x10",
        "the sizes of the protocentroid sets; one number is plain k-means, and auto chooses by BIC",
    )
    scale: str = option(
        "auto",
        "divide by the largest magnitude, or standardise each column; auto is max for the named "
        "data sets and none for your own",
        choices=("auto", "none", "max", "standard"),
    )
    device: str = option("cpu", "cpu, cuda, mps or auto")

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_device(self.device, "--device")

    @property
    def auto_sets(self) -> bool:
        return self.sets == "auto"

    @property
    def sizes(self) -> Sizes:
        return (1,) if self.auto_sets else parse_sets(self.sets)  # auto sets out from one

    @property
    def scaling(self) -> str:
        if self.scale != "auto":
            return self.scale
        return "max" if self.data in NAMED_DATA else "none"


@dataclass(frozen=True, kw_only=True)
class DeepSettings(Options):
    """For the strategies dkm and idec."""

    pretrain_rounds: int | None = option(
        None,
        "deep: how many of the rounds come before joint training (default: 70%)",
        kind=int,
        low=1,
    )
    hidden: str = option("1024,512,256", "deep: the encoder's hidden widths")
    latent: int = option(10, "deep: the size of the latent space", low=1)
    factors: int | None = option(
        None,
        "deep: Hadamard factors a layer, or 0 for dense (default: 2 with several sets, else 0)",
        kind=int,
        low=0,
        high=8,
    )
    rank_multiplier: int = option(1, "deep: widens each factor", low=1, high=10)
    dense_outer: bool = option(
        False, "deep: leave the first and last layers dense, as the paper does"
    )
    freeze_encoder: bool = option(False, "deep: after pretraining, send only protocentroids")
    batch_size: int = option(128, "deep: rows a step", low=1)
    local_steps: int | None = option(
        None, "deep: a client's steps a round (default: an epoch)", kind=int, low=1
    )
    pretrain_learning_rate: float = option(1e-3, "deep: Adam's rate in pretraining", low=0)
    learning_rate: float = option(1e-4, "deep: Adam's rate in joint training", low=0)

    @property
    def widths(self) -> tuple[int, ...]:
        words = re.split(r"\s*[,x-]\s*", self.hidden.strip())
        if not all(word.isdecimal() for word in words):
            raise FedkrError(f"--hidden is {self.hidden!r}. Give widths such as 256,64.")
        return tuple(map(int, words))


@dataclass(frozen=True, kw_only=True)
class Settings(DeepSettings, ModelSettings, PartitionSettings):
    """A federated run. The fields are the options of `fedkr simulate`.

    >>> Settings(sets=(4, 3), codec="compact").sets
    '4x3'
    """

    strategy: str = option(
        "exact", f"{', '.join(registry.BUILT_IN)}, or your own as FILE.py:Class or module:Class"
    )
    strategy_options: str | None = option(
        None, "your own strategy's options as JSON, in place of their flags", kind=str
    )
    aggregator: str = option("sum", "how protocentroids make a centroid", choices=AGGREGATORS)
    budget: str | None = option(
        None, "choose the sets: a number of vectors (24), or bytes a broadcast (4kB)", kind=str
    )
    rounds: int = option(20, "how many times the model is broadcast", low=1, high=100_000)
    tol: float = option(0.0, "stop once inertia changes by less than this share a round", low=0)
    codec: str = option("float32", "how vectors are written into messages", choices=CODECS)
    min_cluster_size: int = option(2, "no vector from fewer rows leaves a client", low=1)
    n_init: int = option(4, "restarts whenever the server clusters the clients' means", low=1)
    start_clients: int = option(32, "the most clients that send exact's starting summary", low=1)
    moves: str = option(
        "on",
        "whether exact moves protocentroids to badly fitted rows, or takes Lloyd's steps alone",
        choices=("on", "off"),
    )
    fraction: float = option(1.0, "the share of clients sampled each round", low=1e-6, high=1)
    score: str = option(
        "all",
        "who is scored: all clients, the round's sample, or the sample by inertia alone",
        choices=("all", "sample", "inertia"),
    )
    holdout: float = option(
        0.0,
        "the share of rows, or of whole groups, that is kept out of training and scored apart",
        low=0,
        high=0.99,
    )
    timeout: float = option(600.0, "seconds that a round waits for replies", low=0.01)
    connect_timeout: float = option(300.0, "seconds that round 1 waits for the nodes", low=0.01)
    quorum: float = option(0.5, "the share of asked clients that must reply", low=0, high=1)
    dropout: float = option(
        0.0, "chance that a client misses a round (local engine)", low=0, high=1
    )
    engine: str = option(
        "local", "what carries the messages", choices=("local", "ray", "processes")
    )
    out: str | None = option(None, "the run folder (default: a new one under runs/)", kind=str)
    resume: bool = option(False, "go on from the checkpoint in the run folder")
    overwrite: bool = option(False, "replace an earlier run in the run folder")

    def __post_init__(self) -> None:
        if isinstance(self.strategy, type):
            object.__setattr__(self, "strategy", registry.name_for(self.strategy))
        if isinstance(self.strategy_options, dict):
            object.__setattr__(self, "strategy_options", json.dumps(self.strategy_options))
        super().__post_init__()
        registry.check_name(self.strategy)
        if not self.auto_sets:
            object.__setattr__(self, "sets", format_sets(self.sizes))
        elif self.deep or self.budget:
            raise FedkrError("--sets auto is not for deep strategies or --budget. Give the sizes.")
        if self.budget and parse_budget(self.budget)[1] and self.deep:
            raise FedkrError("A deep model's bytes are mostly weights. Give --budget in vectors.")
        if self.resume and (self.overwrite or not self.out):
            raise FedkrError("--resume needs --out with the run's folder, and no --overwrite.")
        if self.deep and self.widths and not 1 <= self.start_round < self.rounds:
            raise FedkrError(
                f"{self.strategy} needs at least 2 --rounds, and more than --pretrain-rounds."
            )
        if self.dropout and self.engine != "local":
            raise FedkrError("Only the local engine injects dropouts. Leave out --dropout.")

    @classmethod
    def make(cls, **values: Any) -> Self:
        if values.get("sets") and values.get("budget"):
            raise FedkrError("--budget chooses the sets. Give it or --sets, not both.")
        named = cls(**{k: values[k] for k in ("strategy", "strategy_options") if k in values})
        declared = options_of(named.strategy)
        own = {f.name: values.pop(f.name) for f in fields(declared) if f.name in values}
        if config := declared.make(**named._given_options() | own).to_config():
            values["strategy_options"] = json.dumps(config)
        return super().make(**values)

    def options_for(self, declared: type[Options]) -> Options:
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
    def deep(self) -> bool:
        return self.strategy in ("dkm", "idec")

    @property
    def needs_moments(self) -> bool:
        """Whether sites must describe their columns before round 1."""
        return self.deep or self.scaling == "standard" or self.missing == "mean"

    @property
    def start_round(self) -> int:
        """The last round of pretraining, in which clients summarise their latent rows."""
        return self.pretrain_rounds or self.rounds * 7 // 10

    def phase(self, round: int) -> str:
        if round == self.start_round:
            return "start"
        return "pretrain" if round < self.start_round else "joint"

    @property
    def clients_keep_model(self) -> bool:
        """Then a broadcast can leave out what they hold. Otherwise they save the memory."""
        return self.codec == "compact" or self.aggregator == "product" or self.freeze_encoder


def options_of(strategy: str) -> type[Options]:
    """The options that a plug-in declares. This loads it, so a site calls it only if allowed."""
    return registry.declared_options(strategy, Settings.__dataclass_fields__)
