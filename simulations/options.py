"""Declare the commands' options, apart from those of a federated run, in `fedkr.settings`.

Each field becomes a flag. `fedkr --help` imports this module, so importing it must stay quick.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

from fedkr import registry
from fedkr.errors import FedkrError
from fedkr.options import Config, Options, flag_name, option
from fedkr.settings import (
    AGGREGATORS,
    CODECS,
    INITS,
    ModelSettings,
    PartitionSettings,
    ReadSettings,
)
from fedkr.settings.declaring import (
    demand_option,
    engine_option,
    fault_option,
    privacy_option,
    search_option,
    split_option,
)
from fedkr.settings.deep import ALIGN_STEPS
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE, SiteDemands
from simulations.method_names import METHOD_TITLES

# The settings of which a comparison takes several values, and the type of each.
CONDITION_TYPES = {"alpha": float, "fraction": float, "dropout": float, "clients": int}
# The numbers of vectors a model at which a comparison runs each method, unless --budgets is given.
DEFAULT_BUDGETS = "8,16,24"
# The choices of --bytes, and what tables and figures call them.
TRAFFIC_DIRECTIONS = {"down": "server to clients", "up": "clients to server", "total": "both ways"}
# The scores that `fedkr plot` can draw.
Y_AXES = ("inertia", "holdout_inertia", "nmi", "ari", "acc", "purity", "silhouette", "objective")
# What `fedkr reproduce` can remake. It runs the first four by default.
EXPERIMENTS = ("table2", "sizes", "sets", "scaling", "deep", "federated")

# What --methods takes by name.
_KNOWN_METHODS = (*METHOD_TITLES, *registry.SHIPPED_PLUG_INS)
# The restarts of each k-means in the paper's experiments on pooled rows.
_PAPER_N_INIT = 20


class ListOptions(Options):
    """This base class parses options whose text is a list with commas."""

    def parse_words(self, name: str, choices: tuple[str, ...] = ()) -> list[str]:
        """Return the distinct words of the option `name`, in the order given.

        There must be at least one, and if there are `choices`, each must be among them.
        """
        text = getattr(self, name)
        stripped = (word.strip() for word in text.split(","))
        words = list(dict.fromkeys(word for word in stripped if word))
        if not words or (choices and not set(words) <= set(choices)):
            hint = f"Choose from {', '.join(choices)}." if choices else "Give at least one."
            raise FedkrError(f"{flag_name(name)} is {text!r}. {hint}")
        return words

    def parse_integers(self, name: str, low: int) -> list[int]:
        """Return the whole numbers of the option `name`, none of which may be under `low`."""
        words = self.parse_words(name)
        if not all(word.isdecimal() and int(word) >= low for word in words):
            raise FedkrError(
                f"{flag_name(name)} is {getattr(self, name)!r}. Give whole numbers from {low}."
            )
        return [int(word) for word in words]


@dataclass(frozen=True, kw_only=True)
class CompareOptions(ListOptions):
    """These options say which runs `fedkr compare` makes, and which question it answers."""

    methods: str = option(
        "fkm,exact,kr-fkm,kr-two,kr-many",
        f"any of {', '.join(_KNOWN_METHODS)}, or your own as FILE.py:Class or module:Class",
        many=True,
    )
    budgets: str = option(
        None,
        f"vectors a model (default: {DEFAULT_BUDGETS}). If you give these or --target, and a plain "
        "method takes part, every method also gets 2 and 4 times the largest",
        kind=str,
        many=True,
    )
    only_budgets: bool = option(False, "run just those budgets, and no larger or smaller ones")
    alpha: str | None = split_option(
        None,
        "skews of the labels over the clients, such as 0.1,10; lower is more skewed",
        kind=str,
        many=True,
    )
    fraction: str | None = fault_option(
        None, "shares of the clients that take part in a round, such as 0.2,1", kind=str, many=True
    )
    dropout: str | None = fault_option(
        None, "chances that a client misses a round, such as 0,0.2", kind=str, many=True
    )
    clients: str | None = option(None, "numbers of clients, such as 10,100", kind=str, many=True)
    seeds: str = option(
        "2", "how many seeds, counted from --seed; or a list such as 0,5,9", many=True
    )
    codecs: str = option("float32,compact", "every method runs with each of these", many=True)
    rounds: int = option(4, "rounds a run; under --epsilons they are chosen unless given", low=1)
    epsilons: str | None = privacy_option(
        None, "draw inertia against these values of ε, such as 0.5,1,2,4", kind=str, many=True
    )
    target: float | None = option(
        None,
        "ask how many bytes each method needs to reach this inertia a row",
        kind=float,
        low=0,
    )
    bytes: str = option(
        "down",
        "the traffic that the answer and the main figure go by",
        choices=tuple(TRAFFIC_DIRECTIONS),
    )
    full: bool = option(False, "also print every model, and the gains from structure and codec")
    out: str | None = option(None, "the folder to write (default: a new one under runs/)", kind=str)

    def __post_init__(self) -> None:
        super().__post_init__()
        for method in self.parse_words("methods"):
            registry.check_name(method, "One of --methods", _KNOWN_METHODS)
        self.parse_words("codecs", CODECS)
        if self.budgets is not None:
            self.parse_integers("budgets", 1)
        # A list names seeds, which may be 0. A single number counts them.
        self.parse_integers("seeds", 0 if "," in self.seeds else 1)

    def condition_values(self, condition: str) -> list[Any]:
        """Return the distinct values of one of `CONDITION_TYPES`, in the order given.

        The list is empty if that option was not given.
        """
        text = getattr(self, condition)
        words = self.parse_words(condition) if text else []
        value_type = CONDITION_TYPES[condition]
        try:
            return list(dict.fromkeys(map(value_type, words)))
        except ValueError:
            expected = "whole numbers" if value_type is int else "numbers"
            raise FedkrError(
                f"{flag_name(condition)} is {text!r}. Give {expected}, with commas."
            ) from None

    @property
    def epsilon_values(self) -> list[float]:
        """Return the distinct values of --epsilons, from the lowest up."""
        if not self.epsilons:
            return []
        try:
            return sorted(set(map(float, self.parse_words("epsilons"))))
        except ValueError:
            raise FedkrError(
                f"--epsilons is {self.epsilons!r}. Give numbers, such as 0.5,1,2."
            ) from None


@dataclass(frozen=True, kw_only=True)
class PlotOptions(Options):
    """These options say what `fedkr plot` draws, and against what."""

    out: str = option("figure.png", "a .png, .svg or .pdf file")
    y: str = option("inertia", "the score; objective is a method's own", choices=Y_AXES)
    x: str | None = option(
        None,
        "what it is drawn against (default: bytes, or ε)",
        kind=str,
        choices=("bytes", "rounds"),
    )
    bytes: str = option("down", "the traffic on the axis", choices=(*TRAFFIC_DIRECTIONS, "all"))
    every_round: bool = option(
        False, "draw a comparison's rounds as they were, and not each method's best so far"
    )
    protocentroids: bool = option(False, "draw one run's protocentroids and centroids as images")
    holdout: bool = option(False, "the same as --y holdout_inertia")


@dataclass(frozen=True, kw_only=True)
class FitOptions(ModelSettings):
    """These options say which model `fedkr fit` fits to pooled rows, and how long it searches."""

    aggregator: str = search_option(
        "sum", "auto keeps the better one", choices=(*AGGREGATORS, "auto")
    )
    init: str = search_option(
        "auto", f"how each restart begins: {', '.join(INITS)}; or a model to go on from"
    )
    min_cluster_size: int = privacy_option(1, "the default of --min-published", low=1)
    n_init: int = search_option(10, "restarts", low=1)
    max_iter: int = search_option(300, "the most iterations of a restart", low=1)
    tol: float = search_option(
        1e-4,
        "stop once centroids move less, relative to the variance; for a mixture, once a row's "
        "log-likelihood gains less",
        low=0,
    )
    out: str = option("model.npz", "the model file to write")
    overwrite: bool = option(False, "replace that file if it is no fedkr model")

    def __post_init__(self) -> None:
        super().__post_init__()
        registry.check_name(self.strategy, known=("exact", "mixture"))

    def resolve_min_published(self) -> int:
        """Return the smallest count that the results show."""
        return self.min_published or self.min_cluster_size


@dataclass(frozen=True, kw_only=True)
class ServeOptions(ListOptions):
    """These options say where `fedkr serve` listens, and whom it invites.

    Those that a run's `Settings` have too are declared again for a deployment's defaults.
    """

    host: str = option("localhost", "the name or address by which the sites reach this machine")
    port: int = option(8443, "the one port that must be open to them", low=1, high=65_535)
    listen: str | None = engine_option(
        None,
        "the address to listen on (default: all, unless --host is this machine's own)",
        kind=str,
    )
    sites: str | None = option(None, "the sites' names, with commas", kind=str, many=True)
    invites: str = option("invites", "the folder for the invites and the server's keys")
    out: str = option("runs/serve", "the run folder; a run that is there is resumed")
    secure: bool = privacy_option(True, "mask every reply (default: with three or more sites)")
    rounds: int | None = option(None, "(default: until the model has converged)", kind=int, low=1)
    quorum: float = fault_option(
        1.0, "without --secure, the share of sites that must reply", low=0, high=1
    )
    connect_timeout: float = fault_option(
        604_800.0, "seconds to wait for the sites to join", low=0.01
    )

    @property
    def site_names(self) -> list[str]:
        """Return the distinct names in --sites, in the order given."""
        return self.parse_words("sites")


@dataclass(frozen=True, kw_only=True)
class JoinOptions(SiteDemands):
    """These options say what a site demands of a run in `fedkr join`, and what it writes."""

    out: str = option("labelled.csv", "this site's rows with their clusters")
    model: str | None = option(
        None, "the model file (default: beside --out, as .model.npz)", kind=str
    )
    confirm_keys: bool = demand_option(
        False, "show the fingerprint of the sites' keys, and wait for a yes before answering"
    )
    dry_run: bool = option(False, "show how the file is read and what would be disclosed, and stop")
    min_cluster_size: int = privacy_option(
        DEFAULT_MIN_CLUSTER_SIZE,
        "no vector from fewer rows leaves this site, and the server is to show no smaller count",
        low=1,
    )
    refuse_profile: bool = option(False, "give no profile of the clusters; the run then has none")
    device: str = engine_option("cpu", "cpu, cuda, mps or auto")
    allow_strategies: str | None = option(
        None, "plug-ins installed here that a run may use, as FILE.py:Class", kind=str, many=True
    )
    connect_timeout: float = fault_option(
        600.0, "seconds to keep trying a server out of reach", low=0.01
    )


@dataclass(frozen=True, kw_only=True)
class SiteOptions(Options):
    """These options say where `fedkr site` finds a site's files, and what it prints of them."""

    state_dir: str | None = option(None, "as in the site's node config, if it has one", kind=str)
    delta: float = option(1e-6, "the δ at which to state the ε spent", low=1e-30, high=0.1)
    log: bool = option(False, "print every request from the site's log, and check its chain")


@dataclass(frozen=True, kw_only=True)
class InspectOptions(ReadSettings):
    """These options say how `fedkr inspect` reads the data, and what it writes."""

    write_bounds: str | None = option(
        None, "write a table for --bounds to fill in, with the columns' names alone", kind=str
    )


@dataclass(frozen=True, kw_only=True)
class SizeChoiceOptions(Options):
    """This base class lets a command pick one of the sizes that a saved model holds."""

    sets: str | None = option(
        None, "of a run with a range of --sets, another size than the chosen one", kind=str
    )


@dataclass(frozen=True, kw_only=True)
class ExportOptions(SizeChoiceOptions):
    """These options say which table `fedkr export` writes, and where."""

    table: str = option(
        "centroids",
        "what to write; the others are a study's",
        choices=("centroids", "profile", "sets", "clusters"),
    )
    protocentroids: bool = option(False, "write the protocentroids instead of the centroids")
    out: str | None = option(None, "a CSV file (default: standard output)", kind=str)


@dataclass(frozen=True, kw_only=True)
class ReportOptions(SizeChoiceOptions):
    """These options name the page that `fedkr report` writes."""

    title: str | None = option(None, "the page's heading", kind=str)
    out: str = option("report.html", "the page to write")


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ReadSettings, SizeChoiceOptions):
    """These options say how `fedkr predict` reads and assigns rows, and what it writes."""

    details: bool = option(
        False, "add each row's distance from its centre, and for a mixture its probability"
    )
    out: str | None = option(None, "a CSV file (default: standard output)", kind=str)
    device: str = engine_option("cpu", "cpu, cuda, mps or auto")
    strategy: str | None = option(
        None, "your copy of a plug-in that assigns rows in its own way, as FILE.py:Class", kind=str
    )


@dataclass(frozen=True, kw_only=True)
class PartitionOptions(PartitionSettings):
    """These options say how `fedkr partition` splits the data, and where the files go."""

    out: str = option("sites", "a new or empty folder")


@dataclass(frozen=True, kw_only=True)
class QuantizeOptions(Options):
    """These options say which codebooks `fedkr quantize` fits to an image's colours."""

    sets: str = option("6x6", "the sizes of the protocentroid sets")
    aggregator: str = option("product", "auto keeps the better one", choices=(*AGGREGATORS, "auto"))
    pixels: int = option(1000, "how many random pixels the codebooks are fitted to", low=1)
    seed: int = option(0, "fixes every random choice", low=0, high=2**32 - 1)
    out: str = option("quantized.png", "the side-by-side picture: a .png, .svg or .pdf file")
    save: str | None = option(None, "also write the Khatri-Rao image alone, as a PNG", kind=str)


@dataclass(frozen=True, kw_only=True)
class CheckGpuOptions(Options):
    """These options say which device `fedkr check-gpu` checks, and on how much data."""

    device: str = option("auto", "cuda, cuda:N, mps or auto")
    rows: int = option(100_000, "of made-up data", low=200, high=2_000_000)
    features: int = option(256, "of each row", low=1, high=1024)


@dataclass(frozen=True, kw_only=True)
class ReproduceOptions(ListOptions):
    """These options say which of the paper's experiments `fedkr reproduce` runs, and how long."""

    data: str | None = option(
        None,
        "a folder with the data sets that can't be generated; federated takes its femnist100.npz, "
        "or else downloads FEMNIST",
        kind=str,
    )
    only: str = option(",".join(EXPERIMENTS[:4]), f"any of {', '.join(EXPERIMENTS)}", many=True)
    datasets: str | None = option(None, "only these, such as r15,blobs", kind=str, many=True)
    n_init: int | None = option(
        None, "restarts of each k-means (default: 20, and for federated 4)", kind=int, low=1
    )
    align_steps: int = option(
        ALIGN_STEPS, "for Khatri-Rao DKM and IDEC; 0 is the paper's own method", low=0
    )
    epochs: int | None = option(
        None, "at most, for each deep phase (default: the estimators')", kind=int, low=1
    )
    restarts: int = option(5, "of each deep method, from one pretraining", low=1)
    device: str = option("cpu", "for the deep methods: cpu, cuda, mps or auto")
    seed: int = option(0, "fixes every random choice", low=0, high=2**31)
    shrink: int = option(1, "divide the scaling figure's sizes by this", low=1, high=50)
    out: str | None = option(None, "the folder to write (default: a new one under runs/)", kind=str)

    @property
    def experiments(self) -> list[str]:
        """Return the experiments of --only. The federated one also goes by its data's name."""
        renamed = replace(self, only=self.only.replace("femnist", "federated"))
        return renamed.parse_words("only", EXPERIMENTS)

    @property
    def pooled_n_init(self) -> int:
        """Return the restarts for the experiments on pooled rows, by default the paper's."""
        return self.n_init or _PAPER_N_INIT


def pop_options(options_class: type[Options], options: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that belong to `options_class`, and return them."""
    names = (field.name for field in fields(options_class))
    return {name: options.pop(name) for name in names if name in options}


def explicit_config(parsed: Options, explicit_names: Collection[str]) -> Config:
    """Return as a config only those options that the user gave.

    The defaults are left out, since they must not override what a model or a run says.
    """
    config = parsed.to_config()
    return {key: value for key, value in config.items() if key.replace("-", "_") in explicit_names}
