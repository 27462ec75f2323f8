"""Remember a site's last run with each server, so that the site knows one that goes on."""

import json
from typing import NamedTuple

from fedkr.errors import NewerFormatError
from fedkr.privacy.site_state import SiteState
from fedkr.storage.archive import check_format, write_versioned_json

_FILE_NAME = "run.json"
_FORMAT = "fedkr last runs"
_FORMAT_VERSION = 1
# A file of fedkr 0.2 has one run, with no format and no server. That run is kept under this id.
_ANY_SERVER = ""


class LastRun(NamedTuple):
    """A site knows this much of its last run with a server. The fields are keys in run.json."""

    token: str = ""  # the server's own name for the run
    digest: str = ""  # of the site's rows
    ended: bool = False  # whether the site has had the model


def load_last_run(state: SiteState, server_id: str) -> LastRun:
    """Return the site's last run with a server, or an empty one if it remembers none."""
    runs = _read_last_runs(state)
    return runs.get(server_id) or runs.get(_ANY_SERVER) or LastRun()


def save_last_run(state: SiteState, server_id: str, run: LastRun) -> None:
    """Remember `run` as the site's last with a server, and keep those with other servers."""
    with state.lock():
        runs = _read_last_runs(state) | {server_id: run}
        content = {"servers": {server: last_run._asdict() for server, last_run in runs.items()}}
        path = state.folder / _FILE_NAME
        write_versioned_json(path, _FORMAT, _FORMAT_VERSION, content, private=True)


def _read_last_runs(state: SiteState) -> dict[str, LastRun]:
    """Return the site's last runs, by their servers' ids.

    A file that can't be read has none. That makes every run a new one, which needs the whole of its
    budget.
    """
    path = state.folder / _FILE_NAME
    try:
        content = json.loads(path.read_bytes())
        if "format" not in content:
            return {_ANY_SERVER: LastRun(**content)}
        check_format(content, path, _FORMAT, _FORMAT_VERSION)
        return {server: LastRun(**fields) for server, fields in content["servers"].items()}
    except NewerFormatError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
