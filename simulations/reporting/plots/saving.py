"""Writing a figure."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from fedkr.errors import FedkrError
from fedkr.storage.atomic import PathLike, atomic, is_stream

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ as well.
COLOURS = ("#000000", "#E69F00", "#CC79A7", "#56B4E9", "#0072B2", "#009E73", "#D55E00")
MARKERS = "osv^DPX*"
_DPI = 150


def save(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix.lower()[1:] or ("png" if is_stream(path) else "")
    if kind not in ("png", "svg", "pdf"):
        raise FedkrError(f"Can't write a figure to {path}. End its name in .png, .svg or .pdf.")
    # Journals refuse the Type 3 fonts that matplotlib would embed.
    with atomic(path) as file, rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=_DPI)


def as_png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula."""
    return text.replace("$", r"\$")
