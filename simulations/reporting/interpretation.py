"""Say what a model's protocentroids stand for, in the data's own terms."""

import math

import numpy as np

from fedkr.core import handwriting
from fedkr.core.model import Array, Model
from fedkr.storage.model_file import SavedModel

# The features that are named for one protocentroid. More say more, and take longer to read.
_MAX_LEADING_FEATURES = 4
# A feature is named only if the leading one is at most this many times as far from the average.
_MAX_DEVIATION_RATIO = 5
# The side, in pixels, of the smallest image. Lower takes more plain tables for images.
_MIN_IMAGE_SIDE = 8


def in_data_units(saved: SavedModel, centroids: Array) -> Array:
    """Convert centroids to the data's units, with shape (n_centroids, n_features).

    They come in scaled units, or from a deep model in its latent space.
    """
    if saved.network_weights:
        from fedkr.deep.architecture import Architecture
        from fedkr.deep.network import Autoencoder

        architecture = Architecture(**saved.details["network"])
        network = Autoencoder(architecture, saved.network_weights, "cpu")
        centroids = network.decode_to_rows(centroids)
    return saved.scaling.inverse_transform(centroids)


def image_side(saved: SavedModel) -> int | None:
    """Return the side in pixels of the model's images, or None if its rows are no images.

    Unnamed features whose count is a square are taken for the pixels of a square image.
    """
    if saved.schema.handwriting:
        return handwriting.IMAGE_SIDE
    if saved.schema.columns is not None or saved.schema.levels:
        return None

    side = math.isqrt(saved.n_features)
    return side if side >= _MIN_IMAGE_SIDE and side**2 == saved.n_features else None


def marginal_centroids(
    saved: SavedModel, fixed: dict[int, Array], usage: Array | None = None
) -> Array:
    """Compute centroids in the data's units, with each set that is not `fixed` at its mean.

    `fixed` maps a set's index to its protocentroid's index in each centroid, of shape
    (n_centroids,). `usage`, of shape (n_protocentroids,), weighs the means by the rows of each
    protocentroid. The result has shape (n_centroids, n_features), and one row if nothing is fixed.
    """
    model = saved.model
    n_centroids = max(map(len, fixed.values()), default=1)
    weights = usage if usage is not None and usage.any() else np.ones(len(model.vectors))

    sets = []
    for set_index, protocentroids in enumerate(model.sets):
        if set_index in fixed:
            sets.append(protocentroids[fixed[set_index]])
        else:
            mean = np.average(protocentroids, axis=0, weights=weights[model.set_slice(set_index)])
            sets.append(np.tile(mean, (n_centroids, 1)))

    # Centroid i takes row i of each of those sets.
    codes = np.tile(np.arange(n_centroids, dtype=np.int32), (len(sets), 1))
    return in_data_units(saved, Model.from_sets(sets, model.aggregator).compose(codes))


def leading_features(
    saved: SavedModel, set_index: int, n_shown: int, usage: Array
) -> list[list[tuple[str, float, float]]]:
    """Return the features that set apart each of a set's first `n_shown` protocentroids.

    A feature comes as its name, its value and the average's value, in the data's units. Features
    are ranked in scaled units, since those are what the clustering went by.
    """
    centroids = marginal_centroids(saved, {set_index: np.arange(n_shown)}, usage)
    average = marginal_centroids(saved, {}, usage)[0]
    names = saved.schema.feature_names
    deviations = np.abs(centroids - average) / saved.scaling.scale

    leading = []
    for centroid, deviation in zip(centroids, deviations, strict=True):
        farthest = np.argsort(-deviation)[:_MAX_LEADING_FEATURES]
        notable = [j for j in farthest if deviation[j] >= deviation.max() / _MAX_DEVIATION_RATIO]
        leading.append([(names[j], centroid[j], average[j]) for j in notable])
    return leading
