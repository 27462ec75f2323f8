"""What a site remembers of its last run with each server, so that it knows one that goes on."""

import json
from contextlib import suppress
from typing import NamedTuple

from fedkr.errors import NewerFormatError
from fedkr.privacy.site_state import SiteState
from fedkr.storage.archive import check_format, write_versioned_json

_FILE, _FORMAT, _VERSION = "run.json", "fedkr last runs", 1
_ANY_SERVER = ""  # fedkr 0.2 kept one run, with no format and no server


class LastRun(NamedTuple):
    token: str = ""  # the server's own name for it
    digest: str = ""  # of the site's rows
    ended: bool = False  # the site has had its model


def load_last_run(state: SiteState, server: str) -> LastRun:
    runs = _read(state)
    return runs.get(server) or runs.get(_ANY_SERVER) or LastRun()


def save_last_run(state: SiteState, server: str, run: LastRun) -> None:
    with state.lock():
        runs = {own: kept._asdict() for own, kept in (_read(state) | {server: run}).items()}
        write_versioned_json(
            state.folder / _FILE, _FORMAT, _VERSION, {"servers": runs}, private=True
        )


def _read(state: SiteState) -> dict[str, LastRun]:
    """One that can't be read makes every run a new one, which needs the whole of its budget."""
    path, runs = state.folder / _FILE, {}
    try:
        with suppress(OSError):
            record = json.loads(path.read_bytes())
            if "format" not in record:
                return {_ANY_SERVER: LastRun(**record)}
            check_format(record, path, _FORMAT, _VERSION)
            runs = {server: LastRun(**own) for server, own in record["servers"].items()}
    except NewerFormatError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return runs
