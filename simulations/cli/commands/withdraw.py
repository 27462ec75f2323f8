"""fedkr withdraw"""

from pathlib import Path
from typing import Any

from simulations.deployment.invites import InviteRegister


def run(options: dict[str, Any]) -> None:
    path = Path(options["invite"]).expanduser()
    InviteRegister(path.parent).withdraw(site := path.name.removesuffix(".invite"))
    print(f"The invite of {site} is withdrawn. If --sites names it again, it gets a new one.")
