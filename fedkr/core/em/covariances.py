"""Choosing the kind of covariance that a Gaussian mixture's rows can bear."""

from fedkr.core.em.mixture import MixtureOptions
from fedkr.errors import FedkrError
from fedkr.notes import note

COVARIANCE_TYPES = ("full", "tied", "diag")
_ROWS_A_NUMBER = 4  # that a covariance matrix needs
_WIDEST_MATRIX = 200  # unless the user asks for one
_MOST_VALUES = 2**24
_LIKELY_CLUSTERS = 6  # where the BIC has yet to choose


def choose_covariance_type(numbers: int, options: MixtureOptions) -> str:
    """The kind that was asked for, or the richest that the rows can bear."""
    asked = options.covariance
    if not numbers:
        return "diag"
    matrices = {"full": options.max_clusters or _LIKELY_CLUSTERS, "tied": 1}.get(asked, 0)
    if matrices * numbers**2 > _MOST_VALUES:
        raise FedkrError(f"{numbers:,} columns are too many for {asked}. Use --covariance diag.")
    if asked != "auto":
        return asked
    if options.warm_start_kind in COVARIANCE_TYPES:
        return options.warm_start_kind
    bearable = (
        options.n_rows // (_ROWS_A_NUMBER * (numbers + 1)) if numbers <= _WIDEST_MATRIX else 0
    )
    if bearable >= (options.max_clusters or 2):
        return "full"
    chosen = "tied" if bearable else "diag"
    note(
        f"{options.n_rows:,} rows can't bear a full covariance of {numbers:,} columns for each "
        f"cluster, so it is {chosen}. See --covariance."
    )
    return chosen
