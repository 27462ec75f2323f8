"""--prepare handwriting: checking that rows are images, and turning them into features."""

import math

import numpy as np

from fedkr.core.handwriting import gradient_features, roughness
from fedkr.core.model import Array
from fedkr.core.scaling import has_no_gaps
from fedkr.errors import FedkrError

_LEAST_SIDE, _SAMPLE, _LEAST_SAMPLE, _ROUGHEST = 8, 200, 10, 0.85


def could_be_images(columns: int) -> bool:
    return math.isqrt(columns) ** 2 == columns >= _LEAST_SIDE**2


def check_images(x: Array, name: str, categories: bool = False) -> None:
    problem = ""
    if categories or not could_be_images(x.shape[1]):
        problem = "has categories" if categories else f"has {x.shape[1]:,} columns"
    elif len(sample := x[:: max(1, len(x) // _SAMPLE)]) >= _LEAST_SAMPLE:
        rough = roughness(sample[np.isfinite(sample).all(axis=1)]) > _ROUGHEST
        problem = "has neighbouring columns that are no more alike than any two" * rough
    if problem:
        raise FedkrError(
            f"{name} {problem}, so its rows are no square images of at least {_LEAST_SIDE} × "
            f"{_LEAST_SIDE} pixels. Leave out --prepare, or any columns that are no pixels."
        )


def handwriting_features(x: Array) -> Array:
    """The features of rows that are images. One with a missing pixel gets missing features."""
    if has_no_gaps(x):
        return gradient_features(x)
    present = np.isfinite(x)
    features = gradient_features(np.where(present, x, 0))
    features[~present.all(axis=1)] = np.nan
    return features
