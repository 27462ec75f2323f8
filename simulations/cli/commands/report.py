"""`fedkr report` writes one HTML page about what was found."""

from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import is_pipe_or_device, write_text
from simulations.options import ReportOptions
from simulations.reporting.report.pages import render_report


def run(arguments: dict[str, Any]) -> None:
    """Write the page for some run folders, model files, or the folder of a comparison."""
    runs = arguments.pop("runs")
    options = ReportOptions(**arguments)
    out = options.out
    if not (out.lower().endswith((".html", ".htm")) or is_pipe_or_device(out)):
        raise FedkrError(f"--out is {out}, but the report is a web page. End its name in .html.")
    write_text(out, render_report(runs, options.title, options.sets))
    print(f"Saved {out}")
