"""Write a figure to a file, or to bytes."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from fedkr.errors import FedkrError
from fedkr.storage.atomic import PathLike, is_pipe_or_device, open_atomically

# Dots per inch. More are sharper, and make larger files and reports.
_DPI = 150


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format of the path's suffix. A pipe or device without one gets PNG."""
    file_format = Path(path).suffix.lower()[1:]
    if not file_format and is_pipe_or_device(path):
        file_format = "png"
    if file_format not in ("png", "svg", "pdf"):
        raise FedkrError(f"Can't write a figure to {path}. End its name in .png, .svg or .pdf.")

    # Journals refuse the Type 3 fonts that matplotlib would embed.
    with open_atomically(path) as file, rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=file_format, dpi=_DPI)


def as_png(figure: Figure) -> bytes:
    """Render a figure as the bytes of a PNG file, without matplotlib's version in them."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()
