"""Each row's nearest neighbours, and how well a clustering keeps them together."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from fedkr.core.model import Array
from fedkr.deep.network import as_indices

_EXACT_ROWS = 8192  # up to here, every pair is compared
_LEAF_ROWS, _TREES, _SAMPLE = 2048, 6, 256
_CHUNK = 1024  # rows
_FEWEST, _MOST, _ROWS_A_LINK = 2, 10, 7
_ABOUT = 1.5  # times the smallest share
_CLEARLY = 0.03  # in doubt, the user gets as many clusters as were asked for


def neighbour_count(rows: int, cells: int, wanted: int | None = None) -> int:
    """By default fewer where clusters have few rows, since far neighbours lie in other ones."""
    usual = min(max(round(rows / cells / _ROWS_A_LINK), _FEWEST), _MOST)
    return max(1, min(wanted or usual, rows - 1))


@torch.no_grad()
def find_neighbours(x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Rows × `count` indices. Many rows are compared within the leaves of a few random trees."""
    everything = torch.arange(len(x), device=x.device)
    if len(x) <= _EXACT_ROWS:
        return _nearest(x, count)[1]
    distances = torch.full((len(x), count), math.inf, device=x.device)
    found = torch.full((len(x), count), -1, device=x.device)
    for _ in range(_TREES):
        for leaf in _leaves(x, everything, rng):
            new_distances, places = _nearest(x[leaf], count)
            known = (leaf[places][:, :, None] == found[leaf][:, None]).any(2)
            both = torch.cat([distances[leaf], new_distances.masked_fill(known, math.inf)], 1)
            distances[leaf], best = both.topk(count, largest=False)
            found[leaf] = torch.cat([found[leaf], leaf[places]], 1).gather(1, best)
    return found


def _nearest(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Squared distances and indices. A row is its own neighbour only if it is alone."""
    x = x - x.mean(0)  # a site may lie far from the others
    lengths, distances, indices = x.square().sum(1), [], []
    for start in range(0, len(x), _CHUNK):
        table = torch.addmm(lengths, x[start : start + _CHUNK], x.T, alpha=-2)
        table.diagonal(start).fill_(math.inf)
        nearest = table.topk(count, largest=False)
        distances.append(nearest.values + lengths[start : start + _CHUNK, None])
        indices.append(nearest.indices)
    return torch.cat(distances), torch.cat(indices)


def _leaves(x: Tensor, rows: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """Halve the rows again and again, across the line between two groups of them."""
    if len(rows) <= _LEAF_ROWS:
        yield rows
        return
    sample = x[rows[as_indices(rng.choice(len(rows), _SAMPLE, replace=False), x.device)]]
    direction = sample[0] - sample[1]
    for _ in range(2):  # as 2-means would, so that fewer neighbours are parted
        low, high = sample[(sample @ direction).argsort()].chunk(2)
        direction = high.mean(0) - low.mean(0)
    heights = torch.cat([x[part] @ direction for part in rows.split(_LEAF_ROWS)])
    for half in rows[heights.argsort(stable=True)].chunk(2):
        yield from _leaves(x, half, rng)


def links_within_clusters(labels: Array, neighbours: Array) -> float:
    """The rows' links that stay within a cluster, with each row's counting 1 in all."""
    return float((labels[neighbours] == labels[:, None]).mean(axis=1).sum())


def share_of_links_cut(labels: Array, neighbours: Array, clusters: int) -> float:
    """Of a cluster's links, averaged over the clusters. An empty one counts as wholly cut."""
    kept = np.bincount(labels, (labels[neighbours] == labels[:, None]).mean(axis=1), clusters)
    return 1 - float((kept / np.maximum(np.bincount(labels, minlength=clusters), 1)).mean())


def best_clustering_index(labellings: Sequence[Array], neighbours: Array, clusters: int) -> int:
    """Of those that cut about the smallest share of links, the one with the highest modularity.

    The cut alone would spend a cell on any tiny island, and modularity alone splits large clusters.
    """
    cuts = np.array([share_of_links_cut(labels, neighbours, clusters) for labels in labellings])
    scores = [
        _modularity(links_within_clusters(labels, neighbours) / len(labels), np.bincount(labels))
        for labels in labellings
    ]
    return int(np.where(cuts <= _ABOUT * cuts.min(), scores, -np.inf).argmax())


def is_worth_aligning(kept: Array, cell_sizes: Array, plain_sizes: Array) -> bool:
    """`kept` is the share of links within the grid's cells, and within the plain clusters.

    Fewer clusters keep more links by chance alone. So the grid stays as it is only if it also has
    a clearly higher modularity.
    """
    gain = _modularity(kept[0], cell_sizes) - _modularity(kept[1], plain_sizes)
    return bool(kept[1] >= kept[0] or gain < _CLEARLY)


def _modularity(kept: float, sizes: Array) -> float:
    """The share of links that are kept, less what chance would keep (Newman and Girvan 2004)."""
    return kept - float(np.square(sizes / sizes.sum()).sum())
