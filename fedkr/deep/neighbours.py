"""Find each row's nearest neighbours, and judge how well a clustering keeps them together.

A link joins a row to one of its neighbours. A clustering keeps the link if both lie in the same
cluster, and otherwise cuts it. `neighbours` holds rows' indices, with shape (n_rows, n_neighbours).
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from fedkr.core.model import Array
from fedkr.deep.network import as_indices

# By default a row has one neighbour for so many rows in an average cell, within these bounds.
# More neighbours hold a cluster together better, but far ones lie in other clusters.
_CELL_ROWS_PER_NEIGHBOUR = 7
_MIN_DEFAULT_NEIGHBOURS = 2
_MAX_DEFAULT_NEIGHBOURS = 10

# Up to this many rows, every pair is compared, in time that grows with their square.
_MAX_EXACT_ROWS = 8192

# More rows are compared within the leaves of random trees. More trees and larger leaves miss fewer
# neighbours, and are slower.
_N_TREES = 6
_MAX_LEAF_ROWS = 2048

# A tree's split is chosen on a sample of this many rows, and improved by this many steps.
_SPLIT_SAMPLE_ROWS = 256
_SPLIT_STEPS = 2

# The rows whose distances to all others are held at once. Larger takes more memory.
_CHUNK_ROWS = 1024

# A clustering competes on modularity if it cuts at most this many times the smallest share.
_MAX_CUT_RATIO = 1.5

# The lead in modularity that a grid needs to stay unaligned. In doubt, the user gets as many
# clusters as were asked for.
_CLEAR_MODULARITY_LEAD = 0.03


def neighbour_count(n_rows: int, n_cells: int, wanted: int | None = None) -> int:
    """Return how many neighbours each row gets: the number `wanted`, if there are rows enough.

    By default they are fewer where clusters have few rows, since far neighbours lie in other ones.
    """
    by_cell_size = round(n_rows / n_cells / _CELL_ROWS_PER_NEIGHBOUR)
    default = min(max(by_cell_size, _MIN_DEFAULT_NEIGHBOURS), _MAX_DEFAULT_NEIGHBOURS)
    return max(1, min(wanted or default, n_rows - 1))


@torch.no_grad()
def find_neighbours(x: Tensor, n_neighbours: int, rng: np.random.Generator) -> Tensor:
    """Find the indices of each row's nearest neighbours, with shape (n_rows, n_neighbours).

    Many rows are compared only within the leaves of a few random trees, which is approximate.
    """
    all_rows = torch.arange(len(x), device=x.device)
    if len(x) <= _MAX_EXACT_ROWS:
        _, neighbours = _nearest(x, n_neighbours)
        return neighbours

    distances = torch.full((len(x), n_neighbours), math.inf, device=x.device)
    neighbours = torch.full((len(x), n_neighbours), -1, device=x.device)
    for _ in range(_N_TREES):
        for leaf in _random_tree_leaves(x, all_rows, rng):
            new_distances, positions_in_leaf = _nearest(x[leaf], n_neighbours)
            new_neighbours = leaf[positions_in_leaf]

            # A neighbour that an earlier tree has found must not be listed twice.
            is_known = (new_neighbours[:, :, None] == neighbours[leaf][:, None]).any(2)
            new_distances = new_distances.masked_fill(is_known, math.inf)

            candidate_distances = torch.cat([distances[leaf], new_distances], 1)
            candidates = torch.cat([neighbours[leaf], new_neighbours], 1)
            distances[leaf], nearest = candidate_distances.topk(n_neighbours, largest=False)
            neighbours[leaf] = candidates.gather(1, nearest)
    return neighbours


def links_within_clusters(labels: Array, neighbours: Array) -> float:
    """Count the links that stay within a cluster. Each row's links count 1 in all."""
    return float(_kept_share_by_row(labels, neighbours).sum())


def share_of_links_cut(labels: Array, neighbours: Array, n_clusters: int) -> float:
    """Compute the share of a cluster's links that leave it, averaged over the clusters.

    An empty cluster counts as wholly cut.
    """
    kept_links = np.bincount(labels, _kept_share_by_row(labels, neighbours), n_clusters)
    cluster_sizes = np.bincount(labels, minlength=n_clusters)
    kept_shares = kept_links / np.maximum(cluster_sizes, 1)
    return 1 - float(kept_shares.mean())


def best_clustering_index(labellings: Sequence[Array], neighbours: Array, n_clusters: int) -> int:
    """Choose the clustering that best suits the links, and return its index.

    Of those that cut about the smallest share of links, it is the one with the highest modularity.
    The cut alone would spend a cell on any tiny island, and modularity alone splits large clusters.
    """
    cuts = np.array([share_of_links_cut(labels, neighbours, n_clusters) for labels in labellings])

    modularities = []
    for labels in labellings:
        kept_share = links_within_clusters(labels, neighbours) / len(labels)
        modularities.append(_modularity(kept_share, np.bincount(labels)))

    cuts_few_links = cuts <= _MAX_CUT_RATIO * cuts.min()
    return int(np.where(cuts_few_links, modularities, -np.inf).argmax())


def is_worth_aligning(kept_shares: Array, cell_sizes: Array, plain_sizes: Array) -> bool:
    """Say whether the plain clusters should be aligned to the cells, or the grid left as it is.

    `kept_shares` has two values: the share of links within the grid's cells, and within the plain
    clusters. Fewer clusters keep more links by chance alone. So a grid that keeps more stays as it
    is only if it also has a clearly higher modularity.
    """
    kept_by_grid = kept_shares[0]
    kept_by_plain = kept_shares[1]
    grid_lead = _modularity(kept_by_grid, cell_sizes) - _modularity(kept_by_plain, plain_sizes)
    return bool(kept_by_plain >= kept_by_grid or grid_lead < _CLEAR_MODULARITY_LEAD)


def _nearest(x: Tensor, n_neighbours: int) -> tuple[Tensor, Tensor]:
    """Compare every pair of rows, and return the squared distances and indices of the nearest.

    A row is its own neighbour only if it is alone.
    """
    x = x - x.mean(0)  # a site may lie far from the others
    squared_norms = x.square().sum(1)

    distances = []
    indices = []
    for start in range(0, len(x), _CHUNK_ROWS):
        chunk = slice(start, start + _CHUNK_ROWS)
        # A row's own norm doesn't change which others are nearest, so it is added afterwards.
        partial_distances = torch.addmm(squared_norms, x[chunk], x.T, alpha=-2)
        partial_distances.diagonal(start).fill_(math.inf)
        nearest = partial_distances.topk(n_neighbours, largest=False)
        distances.append(nearest.values + squared_norms[chunk, None])
        indices.append(nearest.indices)
    return torch.cat(distances), torch.cat(indices)


def _random_tree_leaves(x: Tensor, indices: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """Halve the rows at `indices` again and again, and yield the indices in each leaf."""
    if len(indices) <= _MAX_LEAF_ROWS:
        yield indices
        return

    picks = as_indices(rng.choice(len(indices), _SPLIT_SAMPLE_ROWS, replace=False), x.device)
    direction = _split_direction(x[indices[picks]])
    projections = torch.cat([x[chunk] @ direction for chunk in indices.split(_MAX_LEAF_ROWS)])
    for half in indices[projections.argsort(stable=True)].chunk(2):
        yield from _random_tree_leaves(x, half, rng)


def _split_direction(sample: Tensor) -> Tensor:
    """Find the line between two groups of rows, as 2-means would, so that few links are cut."""
    direction = sample[0] - sample[1]
    for _ in range(_SPLIT_STEPS):
        order = (sample @ direction).argsort()
        low, high = sample[order].chunk(2)
        direction = high.mean(0) - low.mean(0)
    return direction


def _kept_share_by_row(labels: Array, neighbours: Array) -> Array:
    """Compute the share of each row's links that stay within its cluster."""
    is_kept = labels[neighbours] == labels[:, None]
    return is_kept.mean(axis=1)


def _modularity(kept_share: float, cluster_sizes: Array) -> float:
    """Compute the share of kept links, less what chance would keep (Newman and Girvan 2004)."""
    kept_by_chance = float(np.square(cluster_sizes / cluster_sizes.sum()).sum())
    return kept_share - kept_by_chance
