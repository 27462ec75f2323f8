"""Bring the arrays of an older checkpoint into today's form.

The keys of the strategy's state start with `memory_`, and those of the aggregator's with `totals_`.
"""

import numpy as np

from fedkr.core.model import Array

# Before version 4, the state's fields whose names began so made up a mixture.
_MIXTURE_FIELD_PREFIXES = ("weights", "covariances", "floor.")


def upgrade_arrays(
    arrays: dict[str, Array], version: int, is_masked: bool, is_product: bool
) -> dict[str, Array]:
    """Return a checkpoint's arrays, with today's keys added to those of its `version`."""
    arrays = dict(arrays)
    if version < 3 and is_masked:
        arrays |= _masked_state_arrays(arrays)
    if version < 4:
        arrays |= _mixture_arrays(arrays)
        if "memory_latest.names" in arrays:
            arrays |= _stand_in_arrays(arrays, is_product)
    return arrays


def _masked_state_arrays(arrays: dict[str, Array]) -> dict[str, Array]:
    """Copy the state for the aggregator. Before version 3, both states had one prefix."""
    return {f"totals_{name}": arrays[f"memory_{name}"] for name in _state_names(arrays)}


def _mixture_arrays(arrays: dict[str, Array]) -> dict[str, Array]:
    """Gather a mixture's parameters. Before version 4, they were fields of the state."""
    names = [name for name in _state_names(arrays) if name.startswith(_MIXTURE_FIELD_PREFIXES)]
    if "memory_covariance" not in arrays or "weights" not in names:
        return {}
    upgraded = {f"memory_mixture.{name}": arrays[f"memory_{name}"] for name in names}
    upgraded["memory_kind"] = arrays["memory_covariance"]
    return upgraded


def _stand_in_arrays(arrays: dict[str, Array], is_product: bool) -> dict[str, Array]:
    """Turn the sites' latest sums into the aggregator's stand-ins.

    Before version 4, `exact` kept them itself, with all of a product's sets end to end.
    """
    site_names = arrays["memory_latest.names"]
    heard = arrays["memory_latest.heard"]
    sums = arrays["memory_latest.sums"]
    counts = arrays["memory_latest.counts"]
    pairs = arrays["memory_latest.pairs"]
    upgraded = {
        "totals_names": site_names,
        "totals_misses": np.zeros(len(site_names), int),
        "totals_reference": arrays["memory_latest.reference"],
        "totals_needed": arrays.get("memory_sites_missed", np.array(False)),
    }

    # A product has a turn for each set, and a sum has one turn for all its protocentroids.
    n_turns = heard.shape[1] if is_product else 1
    start = 0
    for turn in range(n_turns):
        protocentroids = slice(None)
        if is_product:
            end = start + len(arrays[f"next_{turn}"])
            protocentroids = slice(start, end)
            start = end
        prefix = f"totals_latest.{turn}."
        upgraded[prefix + "heard"] = heard[:, turn]
        upgraded[prefix + "sums"] = sums[:, protocentroids]
        upgraded[prefix + "counts"] = counts
        upgraded[prefix + "pairs"] = pairs[:, protocentroids]
    return upgraded


def _state_names(arrays: dict[str, Array]) -> list[str]:
    """Return the keys of the strategy's state, without their prefix."""
    return [key.removeprefix("memory_") for key in arrays if key.startswith("memory_")]
