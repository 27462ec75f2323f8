"""`fedkr withdraw` shuts a site out, at once if the server is running."""

from pathlib import Path
from typing import Any

from simulations.deployment.invites import InviteRegister


def run(arguments: dict[str, Any]) -> None:
    """Withdraw the invite at a path. Only its folder and name are used, so the file may be gone."""
    path = Path(arguments["invite"]).expanduser()
    site_name = path.name.removesuffix(".invite")
    InviteRegister(path.parent).withdraw(site_name)
    print(f"The invite of {site_name} is withdrawn. If --sites names it again, it gets a new one.")
