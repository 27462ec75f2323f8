"""Make features for handwriting. Each image is prepared by itself, so sites share nothing for it.

An image is centred, unslanted and scaled by its moments. Its features are then the square roots
of a histogram of its gradients' directions, as a unit vector.
"""

import math

import numpy as np

from fedkr.core.model import Array

# The histogram has so many bins along a side of the image, and in each so many directions around
# the circle. More of either keeps more detail, and makes more features.
BINS_A_SIDE = 5
GRADIENT_DIRECTIONS = 8
N_GRADIENT_FEATURES = BINS_A_SIDE * BINS_A_SIDE * GRADIENT_DIRECTIONS
# The side of a normalised image, in pixels.
IMAGE_SIDE = 28

# From a normalised image's centre to its edge, in standard deviations of the ink.
_HALF_SIDE_IN_SDS = 2.0
# How much of a character's aspect ratio is kept. At 0 the digit 1 would be stretched as wide as a
# zero, and at 1 nothing would be stretched.
_ASPECT_RATIO_KEPT = 0.5
# The steepest slant that is taken out, in pixels across for one down. A dash is no slanted stroke.
_MAX_SLANT = 1.5
# Ink under this share of the darkest counts as paper, since paper is seldom even.
_FAINT_INK_SHARE = 0.05
# A pixel is 1 wide, and so has this variance. That keeps a single line from having no width.
_PIXEL_VARIANCE = 1 / 12
# The blur before gradients are taken, in pixels. Larger is smoother, and loses more detail.
_BLUR_SD = 0.8
# A Gaussian is cut off at so many standard deviations. Far out, its values would be too small for
# the processor's quick path.
_CUTOFF_IN_SDS = 5
# A divisor is at least this, so that a blank image gives zeros.
_MIN_DIVISOR = 1e-12
# So many pixels are worked on at a time. Larger takes more memory, and fewer calls.
_CHUNK_PIXELS = 2**15


def gradient_features(rows: Array) -> Array:
    """Turn rows that are square images into features, of shape (n_rows, N_GRADIENT_FEATURES).

    A blank image gets zeros.
    """
    side = math.isqrt(rows.shape[1])
    features = np.empty((len(rows), N_GRADIENT_FEATURES), np.float32)
    chunk_rows = max(1, _CHUNK_PIXELS // max(side, IMAGE_SIDE) ** 2)
    for start in range(0, len(rows), chunk_rows):
        chunk = slice(start, start + chunk_rows)
        images = rows[chunk].reshape(-1, side, side).astype(np.float64)
        normalised = normalise_images(_extract_ink(images))
        features[chunk] = gradient_histograms(normalised)
    return features


def feature_names() -> list[str]:
    """Name each feature by its direction in degrees, and by its bin's row and column."""
    names = []
    for direction, row, column in np.ndindex(GRADIENT_DIRECTIONS, BINS_A_SIDE, BINS_A_SIDE):
        degrees = 360 * direction // GRADIENT_DIRECTIONS
        names.append(f"gradient_{degrees}_row_{row + 1}_column_{column + 1}")
    return names


def roughness(rows: Array) -> float:
    """Measure how much neighbouring pixels differ, relative to any two pixels of an image.

    The result is the median over the rows. It is near 1 for rows that are not images, and 0 if no
    row varies.
    """
    side = math.isqrt(rows.shape[1])
    images = rows.reshape(-1, side, side).astype(np.float64)
    vertical = (np.diff(images, axis=1) ** 2).mean(axis=(1, 2))
    horizontal = (np.diff(images, axis=2) ** 2).mean(axis=(1, 2))
    # Any two pixels have a mean squared difference of twice the variance, in each of the two axes.
    neighbour_variances = (vertical + horizontal) / 4

    variances = images.var(axis=(1, 2))
    varies = variances > 0
    if not varies.any():
        return 0.0
    return float(np.median(neighbour_variances[varies] / variances[varies]))


def normalise_images(ink: Array) -> Array:
    """Centre, unslant and scale each image by its moments.

    `ink` has shape (n_images, side, side), with 0 for paper. The result has shape
    (n_images, IMAGE_SIDE, IMAGE_SIDE).
    """
    # Find the centre of the ink.
    positions = np.arange(ink.shape[1], dtype=np.float64)
    weights = ink / np.maximum(ink.sum(axis=(1, 2), keepdims=True), _MIN_DIVISOR)
    row_weights = weights.sum(axis=2)
    column_weights = weights.sum(axis=1)
    centre_y = (row_weights * positions).sum(axis=1)
    centre_x = (column_weights * positions).sum(axis=1)

    # Take the second moments about it.
    y = positions - centre_y[:, None]
    x = positions - centre_x[:, None]
    variance_y = (row_weights * y**2).sum(axis=1) + _PIXEL_VARIANCE
    variance_x = (column_weights * x**2).sum(axis=1) + _PIXEL_VARIANCE
    covariance = (weights * y[:, :, None] * x[:, None]).sum(axis=(1, 2))

    # Those give the slant, and the size of the character once it stands upright.
    slant = np.clip(covariance / variance_y, -_MAX_SLANT, _MAX_SLANT)
    upright_variance_x = variance_x - 2 * slant * covariance + slant**2 * variance_y
    height = np.sqrt(variance_y)
    width = np.sqrt(np.maximum(upright_variance_x, _PIXEL_VARIANCE))
    larger = np.maximum(height, width)
    height = height * (larger / height) ** _ASPECT_RATIO_KEPT
    width = width * (larger / width) ** _ASPECT_RATIO_KEPT

    # Read the image on a grid of that size and slant.
    grid = np.linspace(-_HALF_SIDE_IN_SDS, _HALF_SIDE_IN_SDS, IMAGE_SIDE)
    down = (height[:, None] * grid)[:, :, None]
    across = (width[:, None] * grid)[:, None] + slant[:, None, None] * down
    return _interpolate(ink, centre_y[:, None, None] + down, centre_x[:, None, None] + across)


def gradient_histograms(images: Array) -> Array:
    """Compute the square roots of each image's histogram of gradients, as a unit vector.

    `images` has shape (n_images, IMAGE_SIDE, IMAGE_SIDE), and the result
    (n_images, N_GRADIENT_FEATURES).
    """
    positions = np.arange(IMAGE_SIDE, dtype=np.float32)
    blur = _gaussian(positions - positions[:, None], _BLUR_SD)
    dy, dx = np.gradient(blur @ images @ blur, axis=(1, 2))
    planes = _split_by_direction(dy, dx)

    bin_centres = (positions[:BINS_A_SIDE, None] + 0.5) * IMAGE_SIDE / BINS_A_SIDE - 0.5
    half_bin = 0.5 * IMAGE_SIDE / BINS_A_SIDE
    pooling = _gaussian(positions - bin_centres, half_bin)
    sums = (pooling @ planes @ pooling.T).reshape(len(images), N_GRADIENT_FEATURES)
    return np.sqrt(sums / np.maximum(sums.sum(axis=1, keepdims=True), _MIN_DIVISOR))


def _extract_ink(images: Array) -> Array:
    """Return the ink from 0 to 1, be it dark on light or light on dark. The rim tells which."""
    rim = np.concatenate([images[:, 0], images[:, -1], images[..., 0], images[..., -1]], axis=1)
    paper = np.median(rim, axis=1)[:, None, None]
    lowest = images.min(axis=(1, 2), keepdims=True)
    highest = images.max(axis=(1, 2), keepdims=True)
    ink_is_high = highest - paper >= paper - lowest
    ink = np.where(ink_is_high, images - paper, paper - images)

    darkest = ink.max(axis=(1, 2), keepdims=True)
    ink = ink / np.where(darkest > 0, darkest, 1)
    return np.maximum(ink - _FAINT_INK_SHARE, 0) / (1 - _FAINT_INK_SHARE)


def _interpolate(ink: Array, y: Array, x: Array) -> Array:
    """Read each image at the points (y, x), bilinearly and with paper all around."""
    padded = np.pad(ink.astype(np.float32), ((0, 0), (1, 2), (1, 2))).ravel()
    padded_side = ink.shape[1] + 3
    y = np.clip(y + 1, 0, padded_side - 2).astype(np.float32)
    x = np.clip(x + 1, 0, padded_side - 2).astype(np.float32)

    # Find the pixels around each point in `padded`, which is flat.
    top = np.floor(y)
    left = np.floor(x)
    first_row = np.arange(len(ink))[:, None, None] * padded_side
    top_left = (first_row + top.astype(np.intp)) * padded_side + left.astype(np.intp)
    bottom_left = top_left + padded_side

    upper = padded[top_left] + (padded[top_left + 1] - padded[top_left]) * (x - left)
    lower = padded[bottom_left] + (padded[bottom_left + 1] - padded[bottom_left]) * (x - left)
    return upper + (lower - upper) * (y - top)


def _split_by_direction(dy: Array, dx: Array) -> Array:
    """Share each gradient's strength between the two directions that it lies between.

    The result has shape (n_images, GRADIENT_DIRECTIONS, IMAGE_SIDE, IMAGE_SIDE).
    """
    # The angle's unit is the step from one direction to the next.
    angle = np.arctan2(dy, dx) * (GRADIENT_DIRECTIONS / (2 * np.pi))
    below = np.floor(angle)
    strength = np.sqrt(dy * dy + dx * dx)

    planes = np.zeros((len(dy), GRADIENT_DIRECTIONS, IMAGE_SIDE, IMAGE_SIDE), np.float32)
    for direction, share in ((below, 1 - angle + below), (below + 1, angle - below)):
        plane = direction.astype(np.intp) % GRADIENT_DIRECTIONS
        np.put_along_axis(planes, plane[:, None], (strength * share)[:, None], axis=1)
    return planes


def _gaussian(distances: Array, sd: float) -> Array:
    """Weigh the `distances` by a Gaussian of height 1, which is cut off far out."""
    squares = np.minimum((distances / sd) ** 2, _CUTOFF_IN_SDS**2)
    return np.where(np.abs(distances) < _CUTOFF_IN_SDS * sd, np.exp(-0.5 * squares), 0)
