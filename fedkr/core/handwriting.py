"""Features for handwriting. Each image is prepared by itself, so sites share nothing for it.

An image is centred, unslanted and scaled by its moments. Its features are then the square roots
of a histogram of its gradients' directions, as a unit vector.
"""

import math

import numpy as np

from fedkr.core.model import Array

BINS_A_SIDE, GRADIENT_DIRECTIONS = 5, 8  # along a side of the image; around the circle
N_GRADIENT_FEATURES = BINS_A_SIDE * BINS_A_SIDE * GRADIENT_DIRECTIONS
IMAGE_SIDE = 28  # of a normalised image
_REACH = 2.0  # deviations of the ink, from the centre to an edge
_KEPT_SHAPE = 0.5  # 0 would stretch a 1 as wide as an 0, and 1 would stretch nothing
_STEEPEST = 1.5  # of a slant that is taken out; a dash is no slanted stroke
_FAINT = 0.05  # of the darkest ink; paper is seldom even
_CHUNK_PIXELS = 2**15


def gradient_features(rows: Array) -> Array:
    """From rows that are square images. A blank one gets zeros."""
    side = math.isqrt(rows.shape[1])
    features = np.empty((len(rows), N_GRADIENT_FEATURES), np.float32)
    step = max(1, _CHUNK_PIXELS // max(side, IMAGE_SIDE) ** 2)
    for start in range(0, len(rows), step):
        images = rows[start : start + step].reshape(-1, side, side).astype(np.float64)
        features[start : start + step] = gradient_histograms(normalise_images(_ink(images)))
    return features


def feature_names() -> list[str]:
    return [
        f"gradient_{360 * turn // GRADIENT_DIRECTIONS}_row_{row + 1}_column_{column + 1}"
        for turn, row, column in np.ndindex(GRADIENT_DIRECTIONS, BINS_A_SIDE, BINS_A_SIDE)
    ]


def roughness(rows: Array) -> float:
    """How much neighbouring pixels differ, over any two of an image. For no images it is near 1."""
    side = math.isqrt(rows.shape[1])
    images = rows.reshape(-1, side, side).astype(np.float64)
    steps = sum((np.diff(images, axis=axis) ** 2).mean(axis=(1, 2)) for axis in (1, 2))
    spreads = images.var(axis=(1, 2))
    varied = spreads > 0
    return float(np.median(np.divide(steps, 4)[varied] / spreads[varied])) if varied.any() else 0.0


def _ink(images: Array) -> Array:
    """From 0 to 1, whether it is dark on light or light on dark. The rim tells which."""
    rim = np.concatenate([images[:, 0], images[:, -1], images[..., 0], images[..., -1]], axis=1)
    low, high = (pick(images, axis=(1, 2), keepdims=True) for pick in (np.min, np.max))
    paper = np.median(rim, axis=1)[:, None, None]
    ink = np.where(high - paper >= paper - low, images - paper, paper - images)
    darkest = ink.max(axis=(1, 2), keepdims=True)
    ink = ink / np.where(darkest > 0, darkest, 1)
    return np.maximum(ink - _FAINT, 0) / (1 - _FAINT)


def normalise_images(ink: Array) -> Array:
    places = np.arange(ink.shape[1], dtype=np.float64)
    weights = ink / np.maximum(ink.sum(axis=(1, 2), keepdims=True), 1e-12)
    by_row, by_column = weights.sum(axis=2), weights.sum(axis=1)
    middle_y, middle_x = ((part * places).sum(axis=1) for part in (by_row, by_column))
    y, x = places - middle_y[:, None], places - middle_x[:, None]
    # A pixel has a width of its own, which keeps a single line from having none.
    yy, xx = (by_row * y**2).sum(axis=1) + 1 / 12, (by_column * x**2).sum(axis=1) + 1 / 12
    xy = (weights * y[:, :, None] * x[:, None]).sum(axis=(1, 2))
    slant = np.clip(xy / yy, -_STEEPEST, _STEEPEST)
    height, width = np.sqrt(yy), np.sqrt(np.maximum(xx - 2 * slant * xy + slant**2 * yy, 1 / 12))
    larger = np.maximum(height, width)
    height, width = (own * (larger / own) ** _KEPT_SHAPE for own in (height, width))
    grid = np.linspace(-_REACH, _REACH, IMAGE_SIDE)
    down = (height[:, None] * grid)[:, :, None]
    across = (width[:, None] * grid)[:, None] + slant[:, None, None] * down
    return _sampled(ink, middle_y[:, None, None] + down, middle_x[:, None, None] + across)


def _sampled(ink: Array, y: Array, x: Array) -> Array:
    """Between the pixels, and with paper all around."""
    size = ink.shape[1] + 3
    padded = np.pad(ink.astype(np.float32), ((0, 0), (1, 2), (1, 2))).ravel()
    y, x = (np.clip(own + 1, 0, size - 2).astype(np.float32) for own in (y, x))
    top, left = np.floor(y), np.floor(x)
    at = (np.arange(len(ink))[:, None, None] * size + top.astype(np.intp)) * size + left.astype(
        np.intp
    )
    upper, lower = (
        padded[row] + (padded[row + 1] - padded[row]) * (x - left) for row in (at, at + size)
    )
    return upper + (lower - upper) * (y - top)


def gradient_histograms(images: Array) -> Array:
    places = np.arange(IMAGE_SIDE, dtype=np.float32)
    blur = _bell(places - places[:, None], 0.8)
    dy, dx = np.gradient(blur @ images @ blur, axis=(1, 2))
    turn = np.arctan2(dy, dx) * (GRADIENT_DIRECTIONS / (2 * np.pi))
    before = np.floor(turn)
    strength = np.sqrt(dy * dy + dx * dx)
    planes = np.zeros((len(images), GRADIENT_DIRECTIONS, IMAGE_SIDE, IMAGE_SIDE), np.float32)
    for index, share in ((before, 1 - turn + before), (before + 1, turn - before)):
        direction = (index.astype(np.intp) % GRADIENT_DIRECTIONS)[:, None]
        np.put_along_axis(planes, direction, (strength * share)[:, None], axis=1)
    middles = (places[:BINS_A_SIDE, None] + 0.5) * IMAGE_SIDE / BINS_A_SIDE - 0.5
    pooling = _bell(places - middles, 0.5 * IMAGE_SIDE / BINS_A_SIDE)
    sums = (pooling @ planes @ pooling.T).reshape(len(images), N_GRADIENT_FEATURES)
    return np.sqrt(sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-12))


def _bell(gaps: Array, width: float) -> Array:
    """Cut off far out, where its values would be too small for the processor's quick path."""
    return np.where(np.abs(gaps) < 5 * width, np.exp(-0.5 * np.minimum((gaps / width) ** 2, 25)), 0)
