"""All that a server can ask of a site's rows. A site knows a query once its file is listed here."""

from fedkr.queries import (
    local_means,
    masked_handshake,
    model_sums,
    network_training,
    person_clipping,
    plug_in_arrays,
    private_directions,
    private_profile,
    private_release,
    private_start,
    profile,
    rough_sums,
    scores,
    site_checks,
    sums,
    validity,
)

__all__ = [
    "local_means",
    "masked_handshake",
    "model_sums",
    "network_training",
    "person_clipping",
    "plug_in_arrays",
    "private_directions",
    "private_profile",
    "private_release",
    "private_start",
    "profile",
    "rough_sums",
    "scores",
    "site_checks",
    "sums",
    "validity",
]
