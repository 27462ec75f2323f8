"""fedkr report"""

from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import is_pipe_or_device, write_text
from simulations.options import ReportOptions
from simulations.reporting.report.pages import render_report


def run(options: dict[str, Any]) -> None:
    runs, own = options.pop("runs"), ReportOptions(**options)
    if not (own.out.lower().endswith((".html", ".htm")) or is_pipe_or_device(own.out)):
        raise FedkrError(
            f"--out is {own.out}, but the report is a web page. End its name in .html."
        )
    write_text(own.out, render_report(runs, own.title, own.sets))
    print(f"Saved {own.out}")
