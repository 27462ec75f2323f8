"""What `join` shows while its node works: the step that the run is in."""

import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from fedkr.errors import FedkrError
from fedkr.settings import Settings
from fedkr.stages import StageListener, stage_bar
from simulations.deployment.invites import Invite
from simulations.deployment.join.server_connection import ServerConnection

_PAUSE = 1.0  # seconds between two questions, so that brief rounds cost few bytes


@contextmanager
def show_run_progress(invite: Invite, run: Settings, live: bool) -> Iterator[None]:
    """The site is called connected only once the server counts it."""
    ended = threading.Event()
    with stage_bar(run, live) as show:
        threading.Thread(target=_follow, args=(invite, show, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()


def _follow(invite: Invite, show: StageListener, ended: threading.Event) -> None:
    stage = None
    with closing(ServerConnection(invite, 0)) as caller:
        while not ended.wait(_PAUSE):
            try:
                told = caller.fetch_stage(stage)
            except FedkrError:  # the node meets the same fault, and says so
                continue
            if told and not ended.is_set():
                if stage is None:
                    print("Connected. The run goes on once every site is there.", file=sys.stderr)
                show(stage := told)
