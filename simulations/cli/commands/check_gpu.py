"""fedkr check-gpu"""

import sys
from typing import Any

from fedkr.core.search.devices import find_device
from fedkr.errors import FedkrError, format_list, require_extra
from simulations.options import CheckGpuOptions
from simulations.reporting.formatting import print_table


def run(options: dict[str, Any]) -> None:
    own = CheckGpuOptions(**options)
    require_extra("torch", "deep", "check-gpu")
    device = own.device if own.device == "torch" else find_device(own.device)
    if device == "cpu":
        raise FedkrError(
            "torch finds no GPU here. Install a build of torch for your card, or try the check "
            "itself with --device torch."
        )
    from simulations.device_check import check_device

    print(
        f"{device} against the CPU, on {own.rows:,} × {own.features:,} made-up values:\n",
        flush=True,
    )
    outcomes = []
    for outcome in check_device(device, own.rows, own.features):
        print(f"checked {outcome.case}", file=sys.stderr, flush=True)
        outcomes.append(outcome)
    print_table(
        ["Case", "Result", "CPU seconds", f"{device} seconds"],
        [[o.case, o.result, f"{o.cpu_seconds:.2f}", f"{o.device_seconds:.2f}"] for o in outcomes],
        left=2,
    )
    if failed := [outcome.case for outcome in outcomes if not outcome.agrees]:
        raise FedkrError(
            f"{device} disagrees with the CPU in {format_list(failed)}. Use the device cpu, and "
            "report this table."
        )
    print(f"\n{device} agrees with the CPU.")
