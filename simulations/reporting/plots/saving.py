"""Writing a figure."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from fedkr.errors import FedkrError
from fedkr.storage.atomic import PathLike, is_pipe_or_device, open_atomically

_DPI = 150


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix.lower()[1:] or ("png" if is_pipe_or_device(path) else "")
    if kind not in ("png", "svg", "pdf"):
        raise FedkrError(f"Can't write a figure to {path}. End its name in .png, .svg or .pdf.")
    # Journals refuse the Type 3 fonts that matplotlib would embed.
    with open_atomically(path) as file, rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=_DPI)


def as_png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()
