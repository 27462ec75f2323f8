"""Decode a column of images, from a parquet file or a table in memory, into an array of pixels."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from PIL import Image

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size

# What Hugging Face's data sets, FEMNIST among them, call the columns beside their images.
LABEL_NAMES = ("character", "label")
WRITER_NAMES = ("writer_id",)

# Pillow's modes without colour: one bit, one byte, and one byte with transparency.
_GREY_MODES = ("1", "L", "LA")


def stack_images(images: Iterable[Any], row_numbers: Array, source: str, colour: bool) -> Array:
    """Decode images of one size, each encoded bytes or a PIL image, into one array.

    The result has shape (n_rows, height, width), and a last axis of 3 if any image is in colour.
    Without `colour` all are made grey. `row_numbers` has each image's row, for the errors.
    """
    n_rows = len(row_numbers)
    x: Array = np.zeros((0, 0), np.uint8)
    for index, image in enumerate(images):
        location = f"{source}, row {row_numbers[index]}"
        pixels = _decode_image(image, location, n_rows, colour)
        if index == 0:
            x = np.empty((n_rows, *pixels.shape), pixels.dtype)
        if pixels.shape[:2] != x.shape[1:3] or pixels.dtype != x.dtype:
            raise FedkrError(
                f"{location} has an image of another size or depth. Make them all alike."
            )

        if pixels.ndim == x.ndim:
            # This is the first image in colour, after grey ones.
            x = x[..., None].repeat(3, axis=-1)
        is_grey_among_colour = pixels.ndim == 2 and x.ndim == 4
        x[index] = pixels[..., None] if is_grey_among_colour else pixels
    return x


def _decode_image(image: Any, location: str, n_rows: int, colour: bool) -> Array:
    """Return an image's pixels, if `n_rows` images of its size are within the limits."""
    try:
        if not isinstance(image, Image.Image):
            image = Image.open(io.BytesIO(image or b""))
        is_grey = not colour or image.mode in _GREY_MODES
        # These modes hold integers or floats of over 8 bits, which converting would clip.
        keeps_depth = colour and image.mode[0] in "IF"

        n_channels = 1 if is_grey or keeps_depth else 3
        check_table_size(location, n_rows, image.width * image.height * n_channels, 1)
        if keeps_depth:
            return np.asarray(image)
        return np.asarray(image.convert("L" if is_grey else "RGB"))
    except (OSError, SyntaxError, TypeError, Image.DecompressionBombError):
        raise FedkrError(f"{location} holds no readable image. Copy the data again.") from None
