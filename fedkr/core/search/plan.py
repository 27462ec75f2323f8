"""The tables that the float32 search of a sum model needs."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.blocks import halves
from fedkr.core.search.kernels import layout
from fedkr.core.search.kernels.records import Extent

_FEW_VECTORS = 32


@dataclass(frozen=True)
class Plan:
    """Scores are squared distances in units, less a constant for each row, times the shrink."""

    factors: Array  # float32 and padded; times a row in its frame, each protocentroid's score
    heads: Array  # which protocentroids make up each head, as sets × heads
    tails: Array
    table: Array  # float32: the part of a cell's score that no row changes, as heads × tails
    extent: Extent


def plan_search(
    model: Model, origin: Array, unit: float, centred: bool, about_origin: bool
) -> Plan:
    """For rows in units of `unit` that lie around `origin`.

    `centred` says whether the rows will come with the origin subtracted. With one set, or
    `about_origin`, the constant that a row's scores lack is its squared distance from the origin.
    """
    single, (heads, tails) = len(model.sizes) == 1, halves(model.sizes)
    given = np.ascontiguousarray(model.vectors), model.offsets, origin, unit
    vectors, own, extent = layout.centre(*given, centred, about_origin or single)
    paired = vectors[:0] if single else vectors
    products = layout.products(paired) if len(paired) <= _FEW_VECTORS else paired @ paired.T
    factors, table = layout.tabulate(vectors, own, products, heads, tails, extent.shrink)
    return Plan(factors, heads, tails, table, extent)
