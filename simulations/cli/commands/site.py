"""fedkr site"""

import sys
from typing import Any

from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.privacy.pinned_keys import format_pin
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import printable, public_name
from fedkr.settings.privacy import SiteDemands
from simulations.deployment.join.history import describe_guarantee, logged_runs
from simulations.options import SiteOptions
from simulations.reporting.formatting import print_table

_COLUMNS = ("Time", "Request", "Round", "Bytes in", "Bytes out", "Cost ρ")


def run(options: dict[str, Any]) -> None:
    name, own = public_name(options.pop("name")), SiteOptions(**options)
    state = SiteState(name, SiteDemands(state_dir=own.state_dir))
    if own.log and not state.folder.is_dir():
        raise FedkrError(f"There is no site {name} in {state.folder}. Check it, and --state-dir.")
    log = state.log.read()
    if (names := {line["site"] for line in log.entries if "site" in line}) and name not in names:
        others = printable(format_list(sorted(map(str, names))))
        note(f"The runs in {state.folder} are those of {others}, not of {name}. Check --state-dir.")
    if not own.log:
        if state.is_new:
            note(f"There was no key for {name} here, so it gets a new one.")
        print(format_pin(name, state.identity().public_key().public_bytes_raw()))
    try:
        _print_history(name, state, own)
    except (KeyError, TypeError, ValueError, AttributeError):
        if not log.chain_break:
            raise
    if log.chain_break:
        raise FedkrError(f"The chain of {state.log.path} is broken: {log.chain_break}. Restore it.")
    if own.log:
        print(f"The chain of {len(log.entries):,} lines holds, and ends in {log.last_hash}.")


def _print_history(name: str, state: SiteState, own: SiteOptions) -> None:
    """Without --log, standard output has only the line for the file of pins."""
    out = sys.stdout if own.log else sys.stderr
    for logged in logged_runs(state.log.read().entries):
        print(*map(printable, logged.describe(state)), sep="\n", file=out)
        if own.log:
            print()
            print_table(_COLUMNS, list(logged.request_rows()), left=2)
            print()
    print(describe_guarantee(name, state, own.delta), file=out)
    unlogged = "Runs with fedkr 0.2, or with another folder, are not logged there."
    print(f"Its files are in {state.folder}. {unlogged}", file=out)
