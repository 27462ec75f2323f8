"""What `join` shows while its node works: the step that the run is in."""

import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from fedkr.errors import FedkrError
from fedkr.settings import Settings
from fedkr.stages import Listener, stage_bar
from simulations.deployment.caller import Caller
from simulations.deployment.invites import Invite

_PAUSE = 1.0  # seconds between two questions, so that brief rounds cost few bytes


@contextmanager
def showing_the_run(invite: Invite, run: Settings, live: bool) -> Iterator[None]:
    """The site is called connected only once the server counts it."""
    ended = threading.Event()
    with stage_bar(run, live) as show:
        threading.Thread(target=_follow, args=(invite, show, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()


def _follow(invite: Invite, show: Listener, ended: threading.Event) -> None:
    stage = None
    with closing(Caller(invite, 0)) as caller:
        while not ended.wait(_PAUSE):
            try:
                told = caller.stage(stage)
            except FedkrError:  # the node meets the same fault, and says so
                continue
            if told and not ended.is_set():
                if stage is None:
                    print("Connected. The run goes on once every site is there.", file=sys.stderr)
                show(stage := told)
