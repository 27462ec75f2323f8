"""This folder holds all that a server can ask of a site's rows, one statistic to a class.

To add a statistic, read `base`, which begins with an example. The other files, in reading order:

- `site_rows` has what a query can read at a site, and `request` the message that carries it.
- `disclosure` lists what can leave a site, and `permissions` decides which of that may.
- `sums` is the statistic of k-means, and `scores` tells how well a model fits.
- `local_means` asks for a site's own means, which only an open run can do.
- `plug_in_arrays` and `network_training` are the rounds of a plug-in and of a deep model.
- `multi_model` asks about many models in one trip. `model_sums` and `rough_sums` build on it to
  fit trial models, and `validity`, `site_checks` and `profile` to study the fitted ones.
- Under masks, `fixed_point` turns a query's fields into whole numbers, and `masked_handshake`
  asks about the sites' tables before round 1.
- Under --epsilon, `private_release` wraps a query with its cost, and `person_clipping` bounds a
  whole person's part. `private_start`, `private_directions` and `private_profile` have the
  queries that only such a run asks.
- `in_process` measures the same queries on pooled rows, with no message.

A site knows a query only once its file is imported below. A query is sent as its class's name,
with its fields by number. So renaming a class or reordering its fields changes the protocol, which
is why `Sums`, `Private`, `Means`, `Words`, `Peak` and `RoughSums` keep their short names.
"""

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
