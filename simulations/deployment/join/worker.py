"""The process in which a site's SuperNode and its ClientApp live, from one message to the next.

`fedkr join` starts it, and gives it one line of JSON. It watches `join`, and so never outlives
it, even after SIGKILL.
"""

import json
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil
from flwr.app import Context, Error, Message, RecordDict

from clients.app import make_app
from clients.site.node import make_real_shard
from clients.site.request_log import log_exchange
from clients.site.shard import Invitation
from fedkr.errors import FedkrError
from fedkr.options import Config
from fedkr.privacy.site_state import RunMembership
from fedkr.protocol.body import ROUND_MESSAGE
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import printable
from fedkr.settings import ReadSettings, Settings
from simulations.deployment.flower.supernode import run_supernode
from simulations.deployment.invites import Invite
from simulations.deployment.join.key_check import KeyCheck
from simulations.deployment.join.offered_columns import min_named_class_size, read_offered_table
from simulations.standard_streams import ignore_broken_pipes

FATAL_EXIT_CODE = 3  # the exit code after which another try would be of no use
_GLANCE = 0.2  # seconds


@dataclass(frozen=True)
class WorkerConfig:
    invite: dict[str, Any]
    data: str
    digest: str  # of the table that `join` has checked
    reading: Config
    min_class_size: int  # of a class
    visit: dict[str, Any]
    node_config: Config
    run: Config  # as `join` has checked it; the one in the server's bundle is never used
    connect_timeout: float
    scratch: str  # a folder that lasts as long as `join`
    parent: int  # the process id of `join`

    def to_json_line(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"


def make_message_handler(orders: WorkerConfig) -> Callable[[Message], Message]:
    path, reading = Path(orders.data), ReadSettings.from_config(orders.reading)
    run = Settings.from_config(orders.run)
    table = read_offered_table(path, reading, run, min_named_class_size(run, orders.min_class_size))
    if table.digest() != orders.digest:
        raise FedkrError(f"{path} has changed since the run began. Put it back, and join again.")
    shard = make_real_shard(table, path, orders.node_config, run)
    assert shard.state is not None
    shard.state.visit, invite = RunMembership(**orders.visit), Invite(**orders.invite)
    sites = None if invite.sites is None else tuple(invite.sites)
    keys = KeyCheck(orders.scratch, run.allow_missing)
    shard.invitation = Invitation(sites, invite.agreed_bounds(), keys.await_confirmation)
    app, context = make_app(lambda *_: shard), Context(0, 0, {}, RecordDict(), orders.run)
    last: dict[str, RecordDict | Error] = {}
    shown: set[str] = set()  # a round can have several messages

    def answer(message: Message) -> Message:
        """A message comes twice where its reply was lost, and must not be worked on twice."""
        about = message.metadata
        if about.message_id not in last:
            last.clear()
            try:
                reply = app(message, context)
            except ValueError:  # from Flower, before the ClientApp has seen the message
                reply = Message(Error(Fault.FAILED, "knows no such request."), reply_to=message)
                log_exchange(message, reply, None, shard, run, context)
            last[about.message_id] = reply.error if reply.has_error() else reply.content
            if isinstance(told := last[about.message_id], Error):
                if told.code == Fault.FAILED:
                    logging.getLogger("flwr").warning("The server is told: %s", told.reason)
            elif (
                about.message_type == ROUND_MESSAGE and not sys.stderr.isatty()
            ):  # there `join` has a bar
                if about.group_id not in shown:
                    print(f"round {printable(about.group_id, 10)}", file=sys.stderr, flush=True)
                shown.add(about.group_id)
        return Message(last[about.message_id], reply_to=message)

    return answer


_BAR = 79  # columns of the line on which `join` draws its progress


class _Notes(logging.Handler):
    """Flower's warnings as plain lines, each once in a row."""

    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage().strip(), 500)
        if text.startswith("Connection attempt failed"):
            text = "The link to the server is down. Trying again."
        if text != self.last:
            over_the_bar = f"\r{' ' * _BAR}\r" if sys.stderr.isatty() else ""
            print(f"{over_the_bar}note: {text}", file=sys.stderr, flush=True)
        self.last = text


def _end_with(parent: int) -> None:
    """By looking, since a thread that waits on stdin can hang a later DLL load on Windows."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_GLANCE)
    os._exit(0)


def _quietly(fault: Any) -> None:
    """Flower's heartbeat raises when a new server turns it away. `join` then starts a new node."""
    logging.getLogger("flwr").debug("A thread of the node has stopped: %s", fault.exc_value)


def main() -> int:
    orders = WorkerConfig(**json.loads(sys.stdin.buffer.readline()))
    threading.Thread(target=_end_with, args=[orders.parent], daemon=True).start()
    threading.excepthook = _quietly
    ignore_broken_pipes()
    warnings.simplefilter("ignore")  # `join` has shown the reader's notes
    log = logging.getLogger("flwr")
    log.handlers, log.propagate = [_Notes(logging.WARNING)], False
    try:
        answer = make_message_handler(orders)
    except (FedkrError, OSError) as error:
        print(f"note: {error}", file=sys.stderr)
        return FATAL_EXIT_CODE
    try:
        run_supernode(Invite(**orders.invite), answer, orders.connect_timeout)
    except (Exception, KeyboardInterrupt) as error:  # Flower stops a node by interrupting it
        log.warning("The node has stopped (%s).", str(error) or type(error).__name__)
    return 0


if __name__ == "__main__":
    sys.exit(main())
