"""Images as rows of pixels."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from PIL import Image

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size

# What Hugging Face's data sets call these, FEMNIST's among them.
LABEL_NAMES, WRITER_NAMES = ("character", "label"), ("writer_id",)


def stack_images(images: Iterable[Any], numbers: Array, source: str, colour: bool) -> Array:
    """Each is encoded bytes or a PIL image, and `numbers` are their rows, for the errors."""
    x: Array = np.zeros((0, 0), np.uint8)
    for at, image in enumerate(images):
        where = f"{source}, row {numbers[at]}"
        pixels = _pixels(image, where, len(numbers), colour)
        if at == 0:
            x = np.empty((len(numbers), *pixels.shape), pixels.dtype)
        if pixels.shape[:2] != x.shape[1:3] or pixels.dtype != x.dtype:
            raise FedkrError(f"{where} has an image of another size or depth. Make them all alike.")
        if pixels.ndim == x.ndim:  # the first in colour, after grey ones
            x = x[..., None].repeat(3, axis=-1)
        x[at] = pixels[..., None] if pixels.ndim == 2 and x.ndim == 4 else pixels
    return x


def _pixels(given: Any, where: str, rows: int, colour: bool) -> Array:
    try:
        image = given if isinstance(given, Image.Image) else Image.open(io.BytesIO(given or b""))
        grey = not colour or image.mode in ("1", "L", "LA")
        deep = colour and image.mode[0] in "IF"  # converting would clip these
        check_table_size(where, rows, image.width * image.height * (1 if grey or deep else 3), 1)
        return np.asarray(image if deep else image.convert("L" if grey else "RGB"))
    except (OSError, SyntaxError, TypeError, Image.DecompressionBombError):
        raise FedkrError(f"{where} holds no readable image. Copy the data again.") from None
