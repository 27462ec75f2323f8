"""List the commands of `fedkr`, each with its help, its arguments and its classes of options.

The parser and the manual's reference are both made from `COMMANDS`, in its order.
"""

from dataclasses import Field, dataclass, field, fields
from typing import Any

from fedkr.options import Options
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.declaring import OptionTrait, option_names_with
from simulations import options as declared

# The options of reading, and of a run, that --help shows. --help-all shows the many others too.
COMMON_READ_OPTIONS = ("features", "exclude", "categorical", "label", "missing", "na")
COMMON_RUN_OPTIONS = (
    *("sets", "strategy", "codec", "rounds", "scale", "out", "stability", "secure", "epsilon"),
    *("bounds", "exclude", "categorical", "label", "missing"),
)


@dataclass(frozen=True)
class Command:
    """A command says what one subcommand of `fedkr` takes. Its work is in `commands/`."""

    help: str
    example: str
    option_classes: tuple[type[Options], ...]
    # Each positional argument's name and help. A name that ends in ... takes one or more values.
    arguments: dict[str, str] = field(default_factory=dict)
    # The options of the last of `option_classes` that the command does not take.
    excluded_options: tuple[str, ...] = ()
    # The options that it takes only to say why it can't use them.
    hidden_options: tuple[str, ...] = ()
    # The flag that can name a user's own strategy.
    plug_in_flag: str | None = None
    # What --help shows of many options. A command with these also gets --help-all and --config.
    common_options: tuple[str, ...] = ()

    def option_fields(self) -> list[Field[Any]]:
        """Return the declarations of the options that the command takes as flags."""
        *first_classes, last_class = self.option_classes or (Options,)
        options = [option for cls in first_classes for option in fields(cls)]
        options += [
            option for option in fields(last_class) if option.name not in self.excluded_options
        ]
        return [option for option in options if option.name not in self.arguments]


COMMANDS = {
    "compare": Command(
        "run several methods and budgets; print the answer, and write a report",
        "fedkr compare --data digits",
        (declared.CompareOptions, Settings),
        excluded_options=(
            *option_names_with(OptionTrait.SET_BY_COMPARE | OptionTrait.STUDY_ONLY, Settings),
            *declared.CONDITION_TYPES,
        ),
        plug_in_flag="--methods",
        common_options=(
            *("data", "methods", "budgets", "only_budgets", "codecs", "rounds", "seeds", "target"),
            *("alpha", "fraction", "scale", "out", "resume"),
        ),
    ),
    "simulate": Command(
        "run one federated clustering",
        "fedkr simulate --data digits --sets 5x5 --out runs/first",
        (Settings,),
        plug_in_flag="--strategy",
        common_options=("data", "clients", "seed", *COMMON_RUN_OPTIONS),
    ),
    "serve": Command(
        "invite real sites, and run one federated clustering with them",
        "fedkr serve --host server.example.org --sites north,south,west --sets 3x2 --out runs/real",
        (declared.ServeOptions, Settings),
        excluded_options=tuple(option.name for option in fields(declared.ServeOptions)),
        hidden_options=(
            *option_names_with(OptionTrait.SIMULATION_ONLY | OptionTrait.FILE_LAYOUT, Settings),
            "clients",
            "resume",
        ),
        plug_in_flag="--strategy",
        common_options=("host", "port", "sites", *COMMON_RUN_OPTIONS),
    ),
    "join": Command(
        "take part in a server's run, and get this site's rows with their clusters",
        "fedkr join north.invite patients.csv --exclude name --out labelled.csv",
        (declared.JoinOptions, ReadSettings),
        {"invite": "this site's invite", "data": "this site's file"},
        common_options=(
            *("out", "dry_run", "features", "exclude", "person", "min_cluster_size"),
            *("refuse_profile", "require_secure", "max_epsilon", "pinned_keys", "confirm_keys"),
        ),
    ),
    "withdraw": Command(
        "shut a site out, at once if the server is running",
        "fedkr withdraw invites/north.invite",
        (),
        {"invite": "the site's invite as the server wrote it; the file itself may be gone"},
    ),
    "inspect": Command(
        "show how a file or a folder of sites is read, before anything is clustered",
        "fedkr inspect digits",
        (declared.InspectOptions,),
        {"data": "digits, femnist, a file or a folder"},
        common_options=(
            *COMMON_READ_OPTIONS,
            "write_bounds",
            "header",
            "skip_rows",
            "decimal",
            "sheet",
        ),
    ),
    "fit": Command(
        "fit a model to pooled rows",
        "fedkr fit digits --sets 5x5 --out model.npz",
        (declared.FitOptions,),
        {"data": "digits, femnist, a file or a folder"},
        common_options=(
            *COMMON_READ_OPTIONS,
            *("sets", "strategy", "scale", "aggregator", "stability", "seed", "out"),
        ),
    ),
    "predict": Command(
        "write each row with its cluster, as CSV on standard output",
        "fedkr predict model.npz digits > labelled.csv",
        (declared.PredictOptions,),
        {"model": "a model file or a run folder", "data": "digits, femnist, a file or a folder"},
        excluded_options=("writers", "benchmark_writers"),
        common_options=("out", "sets", "details", "missing", "na", "sheet"),
    ),
    "export": Command(
        "write a model's centroids as CSV, in the data's own units",
        "fedkr export model.npz --out centroids.csv",
        (declared.ExportOptions,),
        {"model": "a model file or a run folder"},
    ),
    "report": Command(
        "write one HTML page about what was found",
        "fedkr report runs/first --out report.html",
        (declared.ReportOptions,),
        {"runs...": "run folders, model files, or the folder of a comparison"},
    ),
    "partition": Command(
        "write one file for each site, for a deployment",
        "fedkr partition digits --clients 3 --out sites",
        (declared.PartitionOptions,),
        {"data": "digits, femnist, a file or a folder"},
        common_options=(
            *COMMON_READ_OPTIONS,
            "clients",
            "partition",
            "alpha",
            "site",
            "seed",
            "out",
        ),
    ),
    "site": Command(
        "print a site's line for the file of pinned keys, its runs, and the budget it has spent",
        "fedkr site north >> pinned.txt",
        (declared.SiteOptions,),
        {"name": "the site's name"},
    ),
    "quantize": Command(
        "reduce an image's colours, beside k-means with as many vectors",
        "fedkr quantize china --out colours.png",
        (declared.QuantizeOptions,),
        {"image": "an image file, or china or flower, which scikit-learn ships"},
    ),
    "reproduce": Command(
        "remake the paper's tables and figures",
        "fedkr reproduce --only federated",
        (declared.ReproduceOptions,),
    ),
    "check-gpu": Command(
        "check a GPU's results against the CPU's, and time both",
        "fedkr check-gpu --device cuda:1",
        (declared.CheckGpuOptions,),
    ),
    "plot": Command(
        "draw saved runs",
        "fedkr plot runs/first --out first.pdf",
        (declared.PlotOptions,),
        {"runs...": "run folders, or the folder of a comparison"},
    ),
}
