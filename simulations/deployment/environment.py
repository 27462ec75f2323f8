"""Set up the environment of the processes that fedkr starts."""

import os
import site
from pathlib import Path

_NO_OUTBOUND_CALLS = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on 127.0.0.1, on Linux too
}


def child_environment() -> dict[str, str]:
    """Return the environment for a process that is to run this same copy of fedkr.

    The user's own Flower and Ray settings are left out, and their outbound calls are switched off.
    """
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("FLWR_", "RAY_"))
    }

    package_root = str(Path(__file__).parents[2])
    runs_from_clone = package_root not in (*site.getsitepackages(), site.getusersitepackages())
    if runs_from_clone:
        search_path = [package_root]
        if inherited := environment.get("PYTHONPATH"):
            search_path.append(inherited)
        environment["PYTHONPATH"] = os.pathsep.join(search_path)
    return environment | _NO_OUTBOUND_CALLS
