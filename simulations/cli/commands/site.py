"""`fedkr site` prints a site's line for the pinned keys, its runs, and the budget it has spent."""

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

_REQUEST_COLUMNS = ("Time", "Request", "Round", "Bytes in", "Bytes out", "Cost ρ")


def run(arguments: dict[str, Any]) -> None:
    """Print the site's key or its log, and its history. Fail if the log's chain is broken."""
    name = public_name(arguments.pop("name"))
    options = SiteOptions(**arguments)
    state = SiteState(name, SiteDemands(state_dir=options.state_dir))
    if options.log and not state.folder.is_dir():
        raise FedkrError(f"There is no site {name} in {state.folder}. Check it, and --state-dir.")

    log = state.log.read()
    logged_names = {entry["site"] for entry in log.entries if "site" in entry}
    if logged_names and name not in logged_names:
        others = printable(format_list(sorted(map(str, logged_names))))
        note(f"The runs in {state.folder} are those of {others}, not of {name}. Check --state-dir.")

    if not options.log:
        _print_pin(name, state)
    try:
        _print_history(name, state, options)
    except (KeyError, TypeError, ValueError, AttributeError):
        # A log that was changed may hold anything, and its broken chain is the error to report.
        if not log.chain_break:
            raise

    if log.chain_break:
        raise FedkrError(f"The chain of {state.log.path} is broken: {log.chain_break}. Restore it.")
    if options.log:
        print(f"The chain of {len(log.entries):,} lines holds, and ends in {log.last_hash}.")


def _print_pin(name: str, state: SiteState) -> None:
    """Print the site's line for the file of pinned keys. A new site gets its key here."""
    if state.is_new:
        note(f"There was no key for {name} here, so it gets a new one.")
    public_key = state.identity().public_key().public_bytes_raw()
    print(format_pin(name, public_key))


def _print_history(name: str, state: SiteState, options: SiteOptions) -> None:
    """Print the site's runs and the privacy that it has spent, and under --log every request."""
    # Without --log, standard output has only the line for the file of pins.
    stream = sys.stdout if options.log else sys.stderr
    for logged_run in logged_runs(state.log.read().entries):
        print(*map(printable, logged_run.describe(state)), sep="\n", file=stream)
        if options.log:
            print()
            print_table(_REQUEST_COLUMNS, list(logged_run.request_rows()), n_text_columns=2)
            print()
    print(describe_guarantee(name, state, options.delta), file=stream)
    caveat = "Runs with fedkr 0.2, or with another folder, are not logged there."
    print(f"Its files are in {state.folder}. {caveat}", file=stream)
