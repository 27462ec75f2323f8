"""ARI, NMI, ACC and purity from a contingency table, since tables add up over clients."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array

METRICS = ("ari", "nmi", "acc", "purity")


@dataclass(frozen=True)
class Contingency:
    """How many rows each cell holds of each class. Only pairs that occur are listed."""

    cells: Array
    classes: Array
    counts: Array

    @classmethod
    def from_labels(
        cls, cells: Array, classes: Array, counts: Array | None = None
    ) -> "Contingency":
        """Count rows, or add up entries that repeat."""
        width = int(classes.max(initial=0)) + 1
        bins = (int(cells.max(initial=0)) + 1) * width
        if bins <= 32 * len(cells) + 2**14:  # quicker than sorting
            totals = np.bincount(cells * width + classes, counts)
            pairs = (totals != 0).nonzero()[0]
            return cls(pairs // width, pairs % width, totals[pairs].astype(np.int64))
        used, dense = np.unique(cells, return_inverse=True)
        pairs, index = np.unique(dense * width + classes, return_inverse=True)
        totals = np.bincount(index, counts).astype(np.int64)
        return cls(used[pairs // width], pairs % width, totals)

    @classmethod
    def merge(cls, tables: list["Contingency"]) -> "Contingency":
        parts = zip(*((t.cells, t.classes, t.counts) for t in tables), strict=True)
        return cls.from_labels(*map(np.concatenate, parts))

    def without_class(self, label: int) -> "Contingency | None":
        """Without that class; None if it has all the rows."""
        kept = self.classes != label
        return (
            Contingency(self.cells[kept], self.classes[kept], self.counts[kept])
            if kept.any()
            else None
        )

    def cluster_sizes(self) -> list[tuple[int, int]]:
        """Each cell that has rows, and how many."""
        merged = Contingency.from_labels(self.cells, np.zeros_like(self.cells), self.counts)
        return list(zip(merged.cells.tolist(), merged.counts.tolist(), strict=True))

    def scores(self) -> dict[str, float]:
        """ARI, NMI, ACC and purity."""
        cell = np.unique(self.cells, return_inverse=True)[1]
        label = np.unique(self.classes, return_inverse=True)[1]
        counts = self.counts.astype(np.float64)
        by_cell, by_label, total = (
            np.bincount(cell, counts),
            np.bincount(label, counts),
            counts.sum(),
        )

        def pairs(sizes: Array) -> float:
            return float((sizes * (sizes - 1)).sum() / 2)

        def entropy(sizes: Array) -> float:
            return float(-(sizes / total * np.log(sizes / total)).sum())

        chance = pairs(by_cell) * pairs(by_label) / max(pairs(np.array([total])), 1)
        room = (pairs(by_cell) + pairs(by_label)) / 2 - chance
        apart = entropy(by_cell) + entropy(by_label)
        majority = np.zeros(len(by_cell))
        np.maximum.at(majority, cell, counts)
        return {
            "ari": (pairs(counts) - chance) / room if room else 1.0,
            "nmi": max(0.0, 2 * (apart - entropy(counts)) / apart) if apart else 1.0,
            "acc": _best_matching(cell, label, counts) / float(total),
            "purity": float(majority.sum() / total),
        }


def _best_matching(cell: Array, label: Array, counts: Array) -> float:
    """The most rows that a one-to-one match of classes to cells gets right."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    # Each class gets a spare cell worth nothing, so that a full matching exists.
    spare = np.arange(label.max() + 1)
    ends = np.concatenate([label, spare]), np.concatenate([cell, cell.max() + 1 + spare])
    values = np.concatenate([counts, np.zeros(len(spare))]) + 1
    graph = csr_array((values, tuple(end.astype(np.int32) for end in ends)))
    matched = min_weight_full_bipartite_matching(graph, maximize=True)
    return float(graph[matched].sum() - len(spare))


def label_scores(labels: Array, truth: Array) -> dict[str, float]:
    """ARI, NMI, ACC and purity of each row's cluster in `labels`, against its class in `truth`.

    A row whose class is empty text has none, and is not scored.

    >>> label_scores(np.array([0, 0, 1, 1]), np.array(["a", "a", "a", "b"]))["acc"]
    0.75
    """
    names, classes = np.unique(truth, return_inverse=True)
    scored = (names.astype(str) != "")[classes]
    return Contingency.from_labels(labels[scored], classes[scored]).scores()


def describe_collapse(cluster_sizes: Array, sizes: tuple[int, ...]) -> str:
    """What is wrong, if nearly all rows have fallen into a few clusters."""
    cells, rows = math.prod(sizes), cluster_sizes.sum()
    if len(cluster_sizes) < min(cells, rows / 10) / 2:
        return f"only {len(cluster_sizes)} of {cells} have rows"
    if cells > 1 and cluster_sizes.max() > 0.95 * rows:
        return f"one holds {cluster_sizes.max() / rows:.0%} of the rows"
    return ""


def describe_empty_cells(used: int, sizes: tuple[int, ...]) -> str:
    """A remark, if there are any."""
    cells = math.prod(sizes)
    remark = f"No rows fall in {cells - used} of the {cells} cells, so there are {used} clusters."
    return f"{remark} Smaller sets may do." if used < cells else ""
