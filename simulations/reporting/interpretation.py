"""What a model's protocentroids stand for, in the data's own terms."""

import math

import numpy as np

from fedkr.core import handwriting
from fedkr.core.model import Array, Model
from fedkr.storage.model_file import SavedModel

_LEADING = 4  # features of a protocentroid


def in_data_units(saved: SavedModel, centroids: Array) -> Array:
    if saved.network_weights:
        from fedkr.deep.architecture import Architecture
        from fedkr.deep.network import Autoencoder

        shape = Architecture(**saved.details["network"])
        centroids = Autoencoder(shape, saved.network_weights, "cpu").decode_to_rows(centroids)
    return saved.scaling.inverse_transform(centroids)


def image_side(saved: SavedModel) -> int | None:
    """Unnamed features whose count is a square are taken for the pixels of a square image."""
    if saved.schema.handwriting:
        return handwriting.IMAGE_SIDE
    side = math.isqrt(saved.features)
    return (
        side
        if saved.schema.columns is None
        and not saved.schema.levels
        and side >= 8
        and side**2 == saved.features
        else None
    )


def marginal_centroids(
    saved: SavedModel, fixed: dict[int, Array], usage: Array | None = None
) -> Array:
    """Centroids in the data's units, with each set that is not `fixed` at its mean.

    `usage` weighs that mean by the rows of each protocentroid.
    """
    model, count = saved.model, max(map(len, fixed.values()), default=1)
    weights = usage if usage is not None and usage.any() else np.ones(len(model.vectors))
    sets = [
        vectors[fixed[which]]
        if which in fixed
        else np.tile(np.average(vectors, 0, weights[model.set_slice(which)]), (count, 1))
        for which, vectors in enumerate(model.sets)
    ]
    codes = np.tile(np.arange(count, dtype=np.int32), (len(sets), 1))
    return in_data_units(saved, Model.from_sets(sets, model.aggregator).compose(codes))


def leading_features(
    saved: SavedModel, which: int, shown: int, usage: Array
) -> list[list[tuple[str, float, float]]]:
    """For each protocentroid: the features that set it apart, their values, and the average's.

    They are ranked in scaled units, since those are what the clustering went by.
    """
    values, average = (
        marginal_centroids(saved, {which: np.arange(shown)}, usage),
        marginal_centroids(saved, {}, usage)[0],
    )
    names, gaps = saved.schema.feature_names, np.abs(values - average) / saved.scaling.scale
    return [
        [
            (names[at], row[at], average[at])
            for at in np.argsort(-gap)[:_LEADING]
            if gap[at] >= gap.max() / 5
        ]
        for row, gap in zip(values, gaps, strict=True)
    ]
