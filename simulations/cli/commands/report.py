"""fedkr report"""

from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import write_text
from simulations.options import ReportOptions
from simulations.report.sections import report
from simulations.saved_runs import is_comparison


def run(options: dict[str, Any]) -> None:
    runs, own = options.pop("runs"), ReportOptions(**options)
    if not own.out.lower().endswith((".html", ".htm")):
        raise FedkrError(
            f"--out is {own.out}, but the report is a web page. End its name in .html."
        )
    for path in filter(is_comparison, runs):
        raise FedkrError(
            f"{path} is a comparison. Give some of its runs, which are in {path}/runs."
        )
    write_text(own.out, report(runs))
    print(f"Saved {own.out}")
