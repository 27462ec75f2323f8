"""Export a model whose sets are summed as an additive quantiser of faiss."""

from importlib import import_module
from typing import Any

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.scaling import Scaling
from fedkr.core.search.approximate import BEAM_WIDTH
from fedkr.errors import FedkrError, require_extra


def faiss_index(model: Model, scaling: Scaling) -> Any:
    """Make an `IndexResidualQuantizer` with no rows yet, whose codebooks are the model's sets.

    The codebooks take the scaling in, so the index works in the data's own units.
    """
    if model.is_product:
        raise FedkrError("faiss only adds vectors up. Fit the model with aggregator='sum'.")
    require_extra("faiss", "faiss", "to_faiss")
    faiss: Any = import_module("faiss")

    bits_by_set = [max(1, (size - 1).bit_length()) for size in model.sizes]
    codebooks = [
        _pad_set(protocentroids, 2**n_bits) * scaling.scale
        for protocentroids, n_bits in zip(model.in_standard_form().sets, bits_by_set, strict=True)
    ]
    codebooks[0] += scaling.shift

    faiss_bits = faiss.UInt64Vector()
    faiss.copy_array_to_vector(np.array(bits_by_set, np.uint64), faiss_bits)
    index = faiss.IndexResidualQuantizer(model.features, faiss_bits)
    flat_codebooks = np.vstack(codebooks).astype(np.float32).ravel()
    faiss.copy_array_to_vector(flat_codebooks, index.rq.codebooks)

    # A beam that is wider than the number of cells gives wrong codes.
    index.rq.max_beam_size = min(BEAM_WIDTH, 2 ** sum(bits_by_set))
    index.rq.is_trained = True
    index.is_trained = True
    return index


def _pad_set(protocentroids: Array, size: int) -> Array:
    """Fill a set up to `size` with copies of its first protocentroid."""
    padding = protocentroids[:1].repeat(size - len(protocentroids), axis=0)
    return np.vstack([protocentroids, padding])
