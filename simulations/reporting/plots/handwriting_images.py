"""Make pictures of prepared handwriting from its features alone. No site's image is needed."""

from functools import cache

import numpy as np

from fedkr.core.handwriting import IMAGE_SIDE, gradient_histograms, normalise_images
from fedkr.core.model import Array
from fedkr.randomness import random_stream

# The random images that the decoder is fitted to. More fit it better, and take longer.
_N_SCRIBBLES = 3000
# The dots of ink along one stroke. More draw it more smoothly, and take longer.
_DOTS_PER_STROKE = 24
# The chance that a scribble has a first, a second and a third stroke.
_STROKE_CHANCES = (1.0, 0.8, 0.3)
# The penalty on the decoder's squared weights. Larger keeps pictures nearer the mean image.
_RIDGE_PENALTY = 0.3


def reconstruct_handwriting(features: Array) -> Array:
    """Turn each row of features into a picture, with 0 for ink and 1 for paper.

    `features` has shape (n_images, n_features), and the result (n_images, IMAGE_SIDE**2).
    """
    weights, mean_features, mean_pixels = _fit_decoder()
    ink = np.maximum((features - mean_features) @ weights + mean_pixels, 0)
    darkest = np.maximum(ink.max(axis=1, keepdims=True), 1e-12)
    return 1 - ink / darkest


@cache
def _fit_decoder() -> tuple[Array, Array, Array]:
    """Fit the linear map that best gives random scribbles back from their features.

    Return its weights, of shape (n_features, n_pixels), the mean features and the mean pixels.
    """
    images = normalise_images(_random_scribbles())
    features = gradient_histograms(images).astype(np.float64)
    pixels = images.reshape(_N_SCRIBBLES, -1)
    mean_features = features.mean(axis=0)
    mean_pixels = pixels.mean(axis=0)

    features -= mean_features
    gram = features.T @ features + _RIDGE_PENALTY * np.eye(features.shape[1])
    weights = np.linalg.solve(gram, features.T @ (pixels - mean_pixels))
    return weights, mean_features, mean_pixels


def _random_scribbles() -> Array:
    """Draw images of a few cubic Bézier strokes, of shape (n_scribbles, side, side). Ink is 1."""
    rng = random_stream(0, "scribbles")
    along = np.linspace(0, 1, _DOTS_PER_STROKE)[:, None]
    powers = np.arange(4)
    bezier_basis = np.array([1, 3, 3, 1]) * along**powers * (1 - along) ** powers[::-1]

    ink = np.zeros((_N_SCRIBBLES, IMAGE_SIDE, IMAGE_SIDE))
    for chance in _STROKE_CHANCES:
        control_points = rng.uniform(0, IMAGE_SIDE - 1, (2, _N_SCRIBBLES, 4))
        y, x = control_points @ bezier_basis.T
        strokes = _blur_dots(y).swapaxes(1, 2) @ _blur_dots(x)
        has_stroke = rng.random((_N_SCRIBBLES, 1, 1)) < chance
        ink += has_stroke * strokes
    return np.minimum(ink, 1)


def _blur_dots(positions: Array) -> Array:
    """Spread each dot over the pixels of one axis, as a Gaussian. That adds a last dimension."""
    squared_distances = (positions[..., None] - np.arange(IMAGE_SIDE)) ** 2
    return np.exp(-0.5 * np.minimum(squared_distances, 50))
