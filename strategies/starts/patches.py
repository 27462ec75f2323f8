"""Split and merge patches, the groups of rows from which the masked start grows its summary.

A *patch* is all the rows, at all the sites, that are nearest to one of the points that the server
sent. Nothing here talks to a site.
"""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.refinement import summarise_rows

# A split puts its points this far from the patch's mean, as a share of the rows' distance from it.
_SPLIT_DISTANCE_SHARE = 0.3
# A patch's claim to another point is its inertia over its number of points to this power. A higher
# power shares the points out more evenly.
_CLAIM_EXPONENT = 1.5


@dataclass(frozen=True)
class Patches:
    """Patches are groups of rows, each known by its mean, its count, and the inertia within it."""

    means: Array  # (n_patches, n_features), in scaled units
    counts: Array  # (n_patches,)
    inertia: Array  # (n_patches,)


def merge_patches(patches: Patches, max_patches: int, rng: np.random.Generator) -> Patches:
    """Join the patches that differ least, to free their points for the worst.

    At least one patch stays.
    """
    max_patches = max(1, max_patches)
    if len(patches.counts) <= max_patches:
        return patches

    rows = make_rows(patches.means, patches.counts)
    merged_means, _ = summarise_rows(rows, max_patches, rng)
    model = Model.from_sets([merged_means.take(slice(None))])
    codes = rows.assign(model)

    # A patch brings along its own inertia, and that of its mean about the merged one.
    contributions = patches.inertia + patches.counts * rows.distances(model, codes)
    counts = np.bincount(codes[0], weights=patches.counts, minlength=model.cells)
    inertia = np.bincount(codes[0], weights=contributions, minlength=model.cells)
    is_used = counts > 0
    return Patches(model.vectors[is_used], counts[is_used], inertia[is_used])


def split_patches(patches: Patches, n_points: int, rng: np.random.Generator) -> Array:
    """Give the points about which the rows form finer patches, as (n_points, n_features).

    Each patch gets at least one point. One that gets no more keeps it at its mean.
    """
    points = []
    for index, n_patch_points in enumerate(_allot_points(patches, n_points)):
        directions = _split_directions(patches.means, n_patch_points, rng)
        radius = np.sqrt(patches.inertia[index] / patches.counts[index])
        points.append(patches.means[index] + _SPLIT_DISTANCE_SHARE * radius * directions)
    return np.concatenate(points)


def _allot_points(patches: Patches, n_points: int) -> Array:
    """Share out the points, and return each patch's number of them.

    Each further point goes to the patch that has the most inertia for each of its points.
    """
    allotted = np.ones(len(patches.counts), int)
    for _ in range(n_points - len(allotted)):
        claims = patches.inertia / allotted**_CLAIM_EXPONENT
        has_rows_to_spare = allotted < patches.counts
        allotted[np.argmax(claims * has_rows_to_spare)] += 1
    return allotted


def _split_directions(means: Array, n_directions: int, rng: np.random.Generator) -> Array:
    """Draw directions of unit length that point apart, as (n_directions, n_features).

    Wide rows vary most along the ways in which the known `means` differ, so those count as much as
    chance does. The directions are taken about their own mean, so a single one is zero.
    """
    mixing = rng.normal(size=(n_directions, len(means)))
    along_means = mixing @ (means - means.mean(axis=0))
    by_chance = rng.normal(size=along_means.shape)

    directions = _to_unit_length(along_means) + _to_unit_length(by_chance)
    return _to_unit_length(directions - directions.mean(axis=0))


def _to_unit_length(vectors: Array) -> Array:
    """Scale each vector to a length of 1, and leave a zero vector as it is."""
    # The first division makes the lower limit on a length independent of the data's unit.
    largest = np.abs(vectors).max() or 1
    vectors = vectors / largest
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
