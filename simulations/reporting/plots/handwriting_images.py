"""Pictures of prepared handwriting, from its features alone. No site's image is needed."""

from functools import cache

import numpy as np

from fedkr.core.handwriting import IMAGE_SIDE, gradient_histograms, normalise_images
from fedkr.core.model import Array
from fedkr.randomness import random_stream

_SCRIBBLES, _POINTS, _RIDGE = 3000, 24, 0.3


def reconstruct_handwriting(features: Array) -> Array:
    """A row of SIDE × SIDE pixels for each row of features, with 0 for ink and 1 for paper."""
    weights, usual, mean = _decoder()
    ink = np.maximum((features - usual) @ weights + mean, 0)
    return 1 - ink / np.maximum(ink.max(axis=1, keepdims=True), 1e-12)


@cache
def _decoder() -> tuple[Array, Array, Array]:
    """The linear map that best gives random scribbles back from their features."""
    rng, places = random_stream(0, "scribbles"), np.arange(IMAGE_SIDE)
    along = np.linspace(0, 1, _POINTS)[:, None]
    bezier = np.array([1, 3, 3, 1]) * along ** np.arange(4) * (1 - along) ** np.arange(4)[::-1]
    ink = np.zeros((_SCRIBBLES, IMAGE_SIDE, IMAGE_SIDE))
    for chance in (1.0, 0.8, 0.3):  # of a first, a second and a third stroke
        y, x = rng.uniform(0, IMAGE_SIDE - 1, (2, _SCRIBBLES, 4)) @ bezier.T
        down, across = (
            np.exp(-0.5 * np.minimum((own[..., None] - places) ** 2, 50)) for own in (y, x)
        )
        ink += (rng.random((_SCRIBBLES, 1, 1)) < chance) * (down.swapaxes(1, 2) @ across)
    images = normalise_images(np.minimum(ink, 1))
    features, pixels = (
        gradient_histograms(images).astype(np.float64),
        images.reshape(_SCRIBBLES, -1),
    )
    usual, mean = features.mean(axis=0), pixels.mean(axis=0)
    features -= usual
    system = features.T @ features + _RIDGE * np.eye(features.shape[1])
    return np.linalg.solve(system, features.T @ (pixels - mean)), usual, mean
