"""Show a site's user which step the run is in, while the site's node works."""

import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from fedkr.errors import FedkrError
from fedkr.settings import Settings
from fedkr.stages import StageListener, stage_bar
from simulations.deployment.invites import Invite
from simulations.deployment.join.server_connection import ServerConnection

# The pause between two questions to the server, so that brief rounds cost few bytes.
_PAUSE_SECONDS = 1.0


@contextmanager
def show_run_progress(invite: Invite, run: Settings, live: bool) -> Iterator[None]:
    """Follow the run's steps in a thread, while the `with` block runs. `live` allows a bar."""
    ended = threading.Event()
    with stage_bar(run, live) as show:
        threading.Thread(target=_follow_stages, args=(invite, show, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()


def _follow_stages(invite: Invite, show: StageListener, ended: threading.Event) -> None:
    """Ask the server for the run's stage and `show` it, again and again until `ended` is set."""
    shown_stage = None
    with closing(ServerConnection(invite, connect_timeout=0)) as connection:
        while not ended.wait(_PAUSE_SECONDS):
            try:
                stage = connection.fetch_stage(shown_stage)
            except FedkrError:  # the node meets the same fault, and says so
                continue
            if stage is None or ended.is_set():
                continue

            # The site is called connected only now that the server counts it.
            if shown_stage is None:
                print("Connected. The run goes on once every site is there.", file=sys.stderr)
            shown_stage = stage
            show(stage)
