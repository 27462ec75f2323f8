"""The order of the options in --help-all, and the few that --help shows."""

from dataclasses import fields

from fedkr.options import Options
from fedkr.settings import ReadSettings
from fedkr.settings.deep import DeepSettings
from fedkr.settings.privacy import PrivacySettings, SiteDemands


def _names(options: type[Options]) -> tuple[str, ...]:
    return tuple(declared.name for declared in fields(options))


_COLUMNS = ("features", "exclude", "categorical", "label", "site", "group", "missing", "na")
COMMON_READING = ("features", "exclude", "categorical", "label", "missing", "na")
COMMON_OF_A_RUN = (
    *("sets", "strategy", "codec", "rounds", "scale", "out", "stability", "secure", "epsilon"),
    *("bounds", "exclude", "categorical", "label", "missing"),
)
GROUPS: dict[str, tuple[str, ...]] = {
    "common options": (
        *("host", "port", "sites", "invites", "data", "methods", "budgets", "only_budgets"),
        *("sets", "strategy"),
        *("codec", "codecs", "rounds", "scale", "clients", "seed", "seeds", "out", "resume"),
        "overwrite",
    ),
    "columns and missing values": (*_COLUMNS, "drop_most", "censored", "exact_levels", "prepare"),
    "the study": ("stability", "describe", "profile", "min_published"),
    "the model and its search": (
        *("aggregator", "budget", "init", "n_init", "max_iter", "tol", "moves", "start_clients"),
        *("local_k", "site_effects", "covariance", "variance_floor", "strategy_options"),
    ),
    "splitting the rows, and scoring": (
        *("partition", "alpha", "writers", "benchmark_writers", "holdout", "score"),
    ),
    "privacy": ("epsilons", *_names(PrivacySettings), "person", "auto_rounds", "min_cluster_size"),
    "this site's demands": (*_names(SiteDemands), "confirm_keys"),
    "sampling and faults": ("fraction", "dropout", "quorum", "timeout", "connect_timeout"),
    "where it runs": ("engine", "ray_address", "device", "listen"),
    "how a file is laid out, where that can't be detected": _names(ReadSettings),
    "deep strategies (dkm, idec and neighbours)": _names(DeepSettings),
}


def place_of(name: str) -> tuple[int, int]:
    """Its first group, and its place there. An option in none follows the common ones."""
    groups = list(GROUPS.values())
    found = ((at, names.index(name)) for at, names in enumerate(groups) if name in names)
    return next(found, (0, len(groups[0])))
