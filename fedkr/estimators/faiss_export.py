"""A sum of sets as an additive quantiser of faiss."""

from importlib import import_module
from typing import Any

import numpy as np

from fedkr.core.model import Model
from fedkr.core.scaling import Scaling
from fedkr.core.search.approximate import BEAM_WIDTH
from fedkr.errors import FedkrError, require_extra


def faiss_index(model: Model, scaling: Scaling) -> Any:
    """It has no rows yet. A set is filled up to a power of two with its first protocentroid."""
    if model.is_product:
        raise FedkrError("faiss only adds vectors up. Fit the model with aggregator='sum'.")
    require_extra("faiss", "faiss", "to_faiss")
    faiss: Any = import_module("faiss")
    bits = [max(1, (size - 1).bit_length()) for size in model.sizes]
    sets = [
        np.vstack([vectors, vectors[:1].repeat(2**own - len(vectors), axis=0)]) * scaling.scale
        for vectors, own in zip(model.in_standard_form().sets, bits, strict=True)
    ]
    sets[0] += scaling.shift
    widths = faiss.UInt64Vector()
    faiss.copy_array_to_vector(np.array(bits, np.uint64), widths)
    index = faiss.IndexResidualQuantizer(model.features, widths)
    faiss.copy_array_to_vector(np.vstack(sets).astype(np.float32).ravel(), index.rq.codebooks)
    index.rq.max_beam_size = min(BEAM_WIDTH, 2 ** sum(bits))  # a wider one gives wrong codes
    index.rq.is_trained = index.is_trained = True
    return index
