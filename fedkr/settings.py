"""Every option, with its default and its limits."""

import re
from dataclasses import dataclass

from fedkr.errors import FedkrError
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.options import Options, option

STRATEGIES = ("exact", "fkm", "kfed")
CODECS = ("float32",)
AGGREGATORS = ("sum", "product")
INITS = ("auto", "random", "k-means++", "farthest")
DEVICE_PATTERN = r"cpu|auto|mps|cuda(:[0-9]+)?|torch"
DEFAULT_CLIENTS = 10
NAMED_DATA = ("digits", "femnist")


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Options):
    """How a data file is read."""

    writers: int | None = option(
        None, "keep only this many writers (groups), a fixed random choice", kind=int, low=1
    )
    missing: str = option(
        "error",
        "what to do about blank, NaN and infinite values: stop, drop the row, or fill in the mean",
        choices=("error", "drop", "mean"),
    )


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

    sets: str = option("10x10", "the sizes of the protocentroid sets; one number is plain k-means")
    scale: str = option(
        "auto",
        "divide by the largest magnitude, or standardise each column; auto is max for the named "
        "data sets and none for your own",
        choices=("auto", "none", "max", "standard"),
    )
    device: str = option("cpu", "cpu, cuda, mps or auto")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(DEVICE_PATTERN, self.device):
            raise FedkrError(f"--device is {self.device!r}. Choose from cpu, cuda, mps, auto.")

    @property
    def sizes(self) -> Sizes:
        return parse_sets(self.sets)

    @property
    def scaling(self) -> str:
        if self.scale != "auto":
            return self.scale
        return "max" if self.data in NAMED_DATA else "none"


@dataclass(frozen=True, kw_only=True)
class Settings(ModelSettings, PartitionSettings):
    """A federated run."""

    strategy: str = option("exact", "how the server and clients work together", choices=STRATEGIES)
    aggregator: str = option("sum", "how protocentroids make a centroid", choices=AGGREGATORS)
    rounds: int = option(20, "how many times the model is broadcast", low=1, high=100_000)
    tol: float = option(0.0, "stop once inertia changes by less than this share a round", low=0)
    codec: str = option("float32", "how vectors are written into messages", choices=CODECS)
    min_cluster_size: int = option(2, "no vector from fewer rows leaves a client", low=1)
    n_init: int = option(4, "restarts whenever the server clusters the clients' means", low=1)
    start_clients: int = option(32, "the most clients that send exact's starting summary", low=1)
    fraction: float = option(1.0, "the share of clients sampled each round", low=1e-6, high=1)
    score: str = option(
        "all",
        "who is scored: all clients, the round's sample, or the sample by inertia alone",
        choices=("all", "sample", "inertia"),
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
        super().__post_init__()
        object.__setattr__(self, "sets", format_sets(self.sizes))
        if self.resume and (self.overwrite or not self.out):
            raise FedkrError("--resume needs --out with the run's folder, and no --overwrite.")
        if self.dropout and self.engine != "local":
            raise FedkrError("Only the local engine injects dropouts. Leave out --dropout.")

    @property
    def clients_keep_model(self) -> bool:
        """Then a broadcast can leave out what they hold. Otherwise they save the memory."""
        return self.codec == "compact" or self.aggregator == "product"
