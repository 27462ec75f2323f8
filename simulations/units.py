"""Numbers as people read them."""

import math
from collections.abc import Mapping

from fedkr.core.metrics import METRICS


def readable_bytes(count: float) -> str:
    if math.isnan(count):
        return "-"
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def readable_number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def inertia_line(inertia: float, rows: int) -> str:
    return f"inertia  {readable_number(inertia)} ({readable_number(inertia / rows)} a row)"


def labels_line(scores: Mapping[str, float]) -> str:
    return "labels   " + ", ".join(f"{name} {scores[name]:.3f}" for name in METRICS)
