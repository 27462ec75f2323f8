"""All that a server can ask of a site's rows. A site knows a query once its file is listed here."""

from fedkr.queries import (
    arrays,
    columns,
    directions,
    local_means,
    model_sums,
    noisy,
    persons,
    private_profile,
    private_start,
    profile,
    rough_sums,
    scores,
    site_checks,
    sums,
    training,
    validity,
)

__all__ = [
    "arrays",
    "columns",
    "directions",
    "local_means",
    "model_sums",
    "noisy",
    "persons",
    "private_profile",
    "private_start",
    "profile",
    "rough_sums",
    "scores",
    "site_checks",
    "sums",
    "training",
    "validity",
]
