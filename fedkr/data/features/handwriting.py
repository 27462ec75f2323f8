"""Check that rows are images, and turn them into the features of `--prepare handwriting`.

The features themselves are computed in `fedkr.core.handwriting`.
"""

import math

import numpy as np

from fedkr.core.handwriting import gradient_features, roughness
from fedkr.core.model import Array
from fedkr.core.scaling import has_no_gaps
from fedkr.errors import FedkrError

# The side of the smallest image, in pixels. It is that of scikit-learn's digits.
_MIN_SIDE = 8
# Rows that are no images have a roughness near 1, and any above this are refused. Lower refuses
# more such tables, but more noisy images too.
_MAX_ROUGHNESS = 0.85
# The roughness is measured on about so many evenly spaced rows. More is surer, and slower.
_SAMPLED_ROWS = 200
# Fewer rows than this are not judged by their roughness.
_MIN_SAMPLED_ROWS = 10


def could_be_images(n_columns: int) -> bool:
    """Say whether so many columns are the pixels of a square that is large enough."""
    side = math.isqrt(n_columns)
    return side**2 == n_columns and side >= _MIN_SIDE


def check_images(x: Array, name: str, has_categories: bool = False) -> None:
    """Raise FedkrError unless the rows, of shape (n_rows, n_columns), look like square images."""
    if has_categories:
        problem = "has categories"
    elif not could_be_images(x.shape[1]):
        problem = f"has {x.shape[1]:,} columns"
    elif _is_too_rough(x):
        problem = "has neighbouring columns that are no more alike than any two"
    else:
        return
    raise FedkrError(
        f"{name} {problem}, so its rows are no square images of at least {_MIN_SIDE} × "
        f"{_MIN_SIDE} pixels. Leave out --prepare, or any columns that are no pixels."
    )


def handwriting_features(x: Array) -> Array:
    """Compute the features of images of shape (n_rows, n_pixels), with a row for each image.

    An image with a missing pixel gets NaN for all its features.
    """
    if has_no_gaps(x):
        return gradient_features(x)
    is_present = np.isfinite(x)
    features = gradient_features(np.where(is_present, x, 0))
    features[~is_present.all(axis=1)] = np.nan
    return features


def _is_too_rough(x: Array) -> bool:
    """Say whether a sample of the rows shows that neighbouring pixels are not alike."""
    sample = x[:: max(1, len(x) // _SAMPLED_ROWS)]
    if len(sample) < _MIN_SAMPLED_ROWS:
        return False
    complete_rows = sample[np.isfinite(sample).all(axis=1)]
    return roughness(complete_rows) > _MAX_ROUGHNESS
