"""Score clusters against true classes, from a contingency table, since tables add up over sites.

The scores are the adjusted Rand index (ARI), the normalised mutual information (NMI), the accuracy
under the best matching (ACC), and purity. Two checks on the clusters' sizes are here too.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import describe_smaller_model

METRICS = ("ari", "nmi", "acc", "purity")

# Counting in a dense table is quicker than sorting, up to so many bins for each entry, and so many
# more in all.
_MAX_BINS_PER_ENTRY = 32
_MAX_FURTHER_BINS = 2**14

# Clusters have collapsed if one holds over this share of the rows. Lower warns more often.
_MAX_CLUSTER_SHARE = 0.95
# They have too if under half the cells have rows, counting at most one cell for so many rows.
_ROWS_PER_EXPECTED_CLUSTER = 10


@dataclass(frozen=True)
class Contingency:
    """A contingency table says how many rows each cell holds of each class.

    Only pairs that occur are listed. `cells`, `classes` and `counts` are whole numbers, of shape
    (n_pairs,).
    """

    cells: Array
    classes: Array
    counts: Array

    @classmethod
    def from_labels(
        cls, cells: Array, classes: Array, counts: Array | None = None
    ) -> "Contingency":
        """Count rows by their cell and class; or with `counts`, add up entries that repeat."""
        n_classes = int(classes.max(initial=0)) + 1
        n_cells = int(cells.max(initial=0)) + 1
        if n_cells * n_classes <= _MAX_BINS_PER_ENTRY * len(cells) + _MAX_FURTHER_BINS:
            totals = np.bincount(cells * n_classes + classes, counts)
            pairs = (totals != 0).nonzero()[0]
            return cls(pairs // n_classes, pairs % n_classes, totals[pairs].astype(np.int64))

        used_cells, cell_index = np.unique(cells, return_inverse=True)
        pairs, pair_index = np.unique(cell_index * n_classes + classes, return_inverse=True)
        totals = np.bincount(pair_index, counts).astype(np.int64)
        return cls(used_cells[pairs // n_classes], pairs % n_classes, totals)

    @classmethod
    def merge(cls, tables: list["Contingency"]) -> "Contingency":
        """Add up one or more tables, such as the sites'."""
        cells = np.concatenate([table.cells for table in tables])
        classes = np.concatenate([table.classes for table in tables])
        counts = np.concatenate([table.counts for table in tables])
        return cls.from_labels(cells, classes, counts)

    def without_class(self, label: int) -> "Contingency | None":
        """Return the table without the class `label`, or None if that has all the rows."""
        stays = self.classes != label
        if not stays.any():
            return None
        return Contingency(self.cells[stays], self.classes[stays], self.counts[stays])

    def cluster_sizes(self) -> list[tuple[int, int]]:
        """List each cell that has rows, and how many."""
        one_class = np.zeros_like(self.cells)
        by_cell = Contingency.from_labels(self.cells, one_class, self.counts)
        return list(zip(by_cell.cells.tolist(), by_cell.counts.tolist(), strict=True))

    def scores(self) -> dict[str, float]:
        """Compute ARI, NMI, ACC and purity, under their names in `METRICS`."""
        _, cell_index = np.unique(self.cells, return_inverse=True)
        _, class_index = np.unique(self.classes, return_inverse=True)
        counts = self.counts.astype(np.float64)
        cell_sizes = np.bincount(cell_index, counts)
        class_sizes = np.bincount(class_index, counts)
        n_rows = counts.sum()

        majorities = np.zeros(len(cell_sizes))
        np.maximum.at(majorities, cell_index, counts)
        return {
            "ari": _adjusted_rand_index(counts, cell_sizes, class_sizes, n_rows),
            "nmi": _normalised_mutual_information(counts, cell_sizes, class_sizes, n_rows),
            "acc": _n_rows_best_matched(cell_index, class_index, counts) / float(n_rows),
            "purity": float(majorities.sum() / n_rows),
        }


def label_scores(labels: Array, truth: Array) -> dict[str, float]:
    """Score each row's cluster in `labels` against its class in `truth`: ARI, NMI, ACC and purity.

    Both have shape (n_rows,). A row whose class is empty text has none, and is not scored.

    >>> label_scores(np.array([0, 0, 1, 1]), np.array(["a", "a", "a", "b"]))["acc"]
    0.75
    """
    names, classes = np.unique(truth, return_inverse=True)
    is_named = names.astype(str) != ""
    is_scored = is_named[classes]
    return Contingency.from_labels(labels[is_scored], classes[is_scored]).scores()


def describe_collapse(cluster_sizes: Array, set_sizes: tuple[int, ...]) -> str:
    """Say what is wrong if nearly all rows have fallen into a few clusters, or else return "".

    `cluster_sizes` has the number of rows of each cell that has any.
    """
    n_cells = math.prod(set_sizes)
    n_rows = cluster_sizes.sum()
    n_expected = min(n_cells, n_rows / _ROWS_PER_EXPECTED_CLUSTER)
    if len(cluster_sizes) < n_expected / 2:
        return f"only {len(cluster_sizes)} of {n_cells} have rows"
    if n_cells > 1 and cluster_sizes.max() > _MAX_CLUSTER_SHARE * n_rows:
        return f"one holds {cluster_sizes.max() / n_rows:.0%} of the rows"
    return ""


def describe_empty_cells(n_used: int, set_sizes: tuple[int, ...]) -> str:
    """Return a message on the cells that have no rows, or "" if there are none."""
    n_cells = math.prod(set_sizes)
    if n_used >= n_cells:
        return ""
    return (
        f"No rows fall in {n_cells - n_used} of the {n_cells} clusters, so there are {n_used} "
        f"left. {describe_smaller_model(set_sizes).capitalize()} may do."
    )


def _adjusted_rand_index(
    counts: Array, cell_sizes: Array, class_sizes: Array, n_rows: float
) -> float:
    cell_pairs = _n_pairs_within(cell_sizes)
    class_pairs = _n_pairs_within(class_sizes)
    all_pairs = _n_pairs_within(np.array([n_rows]))
    by_chance = cell_pairs * class_pairs / max(all_pairs, 1)
    max_excess = (cell_pairs + class_pairs) / 2 - by_chance
    if not max_excess:
        return 1.0
    return (_n_pairs_within(counts) - by_chance) / max_excess


def _n_pairs_within(sizes: Array) -> float:
    """Count the pairs of rows that share a group, for groups of these `sizes`."""
    return float((sizes * (sizes - 1)).sum() / 2)


def _normalised_mutual_information(
    counts: Array, cell_sizes: Array, class_sizes: Array, n_rows: float
) -> float:
    separate_entropy = _entropy(cell_sizes, n_rows) + _entropy(class_sizes, n_rows)
    if not separate_entropy:
        return 1.0
    mutual_information = separate_entropy - _entropy(counts, n_rows)
    return max(0.0, 2 * mutual_information / separate_entropy)


def _entropy(sizes: Array, n_rows: float) -> float:
    shares = sizes / n_rows
    return float(-(shares * np.log(shares)).sum())


def _n_rows_best_matched(cell_index: Array, class_index: Array, counts: Array) -> float:
    """Return the most rows that a one-to-one match of classes to cells gets right."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    # Each class gets a spare cell worth nothing, so that a full matching exists.
    all_classes = np.arange(class_index.max() + 1)
    spare_cells = cell_index.max() + 1 + all_classes
    edge_classes = np.concatenate([class_index, all_classes]).astype(np.int32)
    edge_cells = np.concatenate([cell_index, spare_cells]).astype(np.int32)
    # A weight of 0 would be no edge, so each gets 1 more, which is taken off at the end.
    weights = np.concatenate([counts, np.zeros(len(all_classes))]) + 1

    graph = csr_array((weights, (edge_classes, edge_cells)))
    matching = min_weight_full_bipartite_matching(graph, maximize=True)
    return float(graph[matching].sum() - len(all_classes))
