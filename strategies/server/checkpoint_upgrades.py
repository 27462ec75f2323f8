"""Bringing the arrays of an older checkpoint into today's form."""

import numpy as np

from fedkr.core.model import Array

_MIXTURE = ("weights", "covariances", "floor.")


def upgrade_arrays(
    arrays: dict[str, Array], version: int, masked: bool, product: bool
) -> dict[str, Array]:
    """The strategy's state starts with `memory_`, and the aggregator's with `totals_`."""
    arrays = dict(arrays)
    if version < 3 and masked:  # both states had one prefix
        for key in [key for key in arrays if key.startswith("memory_")]:
            arrays[key.replace("memory_", "totals_", 1)] = arrays[key]
    if version < 4:
        arrays |= _mixture(arrays)
        if "memory_latest.names" in arrays:
            arrays |= _stand_ins(arrays, product)
    return arrays


def _mixture(arrays: dict[str, Array]) -> dict[str, Array]:
    """Its parts were fields of the state."""
    names = [key.removeprefix("memory_") for key in arrays if key.startswith("memory_")]
    parts = [name for name in names if name.startswith(_MIXTURE)]
    if "memory_covariance" not in arrays or "weights" not in parts:
        return {}
    moved = {f"memory_mixture.{name}": arrays[f"memory_{name}"] for name in parts}
    return moved | {"memory_kind": arrays["memory_covariance"]}


def _stand_ins(arrays: dict[str, Array], product: bool) -> dict[str, Array]:
    """`exact` kept the sites' latest sums itself, with all of a product's sets end to end."""
    names, heard, sums, counts, pairs = (
        arrays[f"memory_latest.{name}"] for name in ("names", "heard", "sums", "counts", "pairs")
    )
    moved = {
        "totals_names": names,
        "totals_misses": np.zeros(len(names), int),
        "totals_reference": arrays["memory_latest.reference"],
        "totals_needed": arrays.get("memory_sites_missed", np.array(False)),
    }
    start = 0
    for turn in range(heard.shape[1] if product else 1):
        span = slice(start, start + len(arrays[f"next_{turn}"])) if product else slice(None)
        parts = {
            "heard": heard[:, turn],
            "sums": sums[:, span],
            "counts": counts,
            "pairs": pairs[:, span],
        }
        moved |= {f"totals_latest.{turn}.{name}": part for name, part in parts.items()}
        start = span.stop
    return moved
