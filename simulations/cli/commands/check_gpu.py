"""`fedkr check-gpu` checks a GPU's results against the CPU's, and times both."""

import sys
from typing import Any

from fedkr.core.search.devices import find_device
from fedkr.errors import FedkrError, format_list, require_extra
from simulations.options import CheckGpuOptions
from simulations.reporting.formatting import print_table


def run(arguments: dict[str, Any]) -> None:
    """Print a table of the checks, and fail if the device disagrees with the CPU in any."""
    options = CheckGpuOptions(**arguments)
    require_extra("torch", "deep", "check-gpu")
    device = options.device if options.device == "torch" else find_device(options.device)
    if device == "cpu":
        raise FedkrError(
            "torch finds no GPU here. Install a build of torch for your card, or try the check "
            "itself with --device torch."
        )
    from simulations.device_check import check_device  # needs torch

    shape = f"{options.rows:,} × {options.features:,}"
    print(f"{device} against the CPU, on {shape} made-up values:\n", flush=True)
    checks = []
    for check in check_device(device, options.rows, options.features):
        print(f"checked {check.case}", file=sys.stderr, flush=True)
        checks.append(check)

    table_rows = [
        [check.case, check.result, f"{check.cpu_seconds:.2f}", f"{check.device_seconds:.2f}"]
        for check in checks
    ]
    print_table(
        ["Case", "Result", "CPU seconds", f"{device} seconds"], table_rows, n_text_columns=2
    )
    if failed_cases := [check.case for check in checks if not check.agrees]:
        raise FedkrError(
            f"{device} disagrees with the CPU in {format_list(failed_cases)}. Use the device cpu, "
            "and report this table."
        )
    print(f"\n{device} agrees with the CPU.")
