"""Run a site's SuperNode and its ClientApp, in a process that lasts from one message to the next.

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
from clients.site.shard import Invitation, Shard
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

# The exit code after which another try would be of no use.
FATAL_EXIT_CODE = 3

# The pause between two looks at whether `join` is still there.
_PARENT_CHECK_SECONDS = 0.2
# The columns of the line on which `join` draws its progress.
_BAR_WIDTH = 79


@dataclass(frozen=True)
class WorkerConfig:
    """A worker's config holds all that `join` tells it, in values that JSON can carry."""

    invite: dict[str, Any]  # the fields of the `Invite`
    data: str  # the path of the site's file
    digest: str  # of the table that `join` has checked
    reading: Config  # the site's `ReadSettings`
    min_class_size: int  # the fewest rows of a class that leaves by name
    visit: dict[str, Any]  # the fields of the `RunMembership`
    node_config: Config
    run: Config  # as `join` has checked it; the one in the server's bundle is never used
    connect_timeout: float  # in seconds
    scratch: str  # a folder that lasts as long as `join`
    parent: int  # the process id of `join`

    def to_json_line(self) -> bytes:
        """Return the line that `join` writes to the worker's standard input."""
        return json.dumps(asdict(self)).encode() + b"\n"


def main() -> int:
    """Read the config from standard input, run the node until it stops, and return an exit code."""
    config = WorkerConfig(**json.loads(sys.stdin.buffer.readline()))
    threading.Thread(target=_exit_with_parent, args=[config.parent], daemon=True).start()

    threading.excepthook = _log_thread_error_quietly
    ignore_broken_pipes()
    warnings.simplefilter("ignore")  # `join` has shown the reader's notes
    logger = logging.getLogger("flwr")
    logger.handlers = [_NoteHandler(logging.WARNING)]
    logger.propagate = False

    try:
        handle_message = make_message_handler(config)
    except (FedkrError, OSError) as error:
        print(f"note: {error}", file=sys.stderr)
        return FATAL_EXIT_CODE
    try:
        run_supernode(Invite(**config.invite), handle_message, config.connect_timeout)
    except (Exception, KeyboardInterrupt) as error:  # Flower stops a node by interrupting it
        logger.warning("The node has stopped (%s).", str(error) or type(error).__name__)
    return 0


def make_message_handler(config: WorkerConfig) -> Callable[[Message], Message]:
    """Read the site's rows, and return the function that answers each of the server's messages."""
    run = Settings.from_config(config.run)
    shard = _load_shard(config, run)
    app = make_app(lambda *_: shard)
    node_context = Context(0, 0, {}, RecordDict(), config.run)
    # The content or the error of the last reply alone, under the id of the message that it answers.
    last_outcome: dict[str, RecordDict | Error] = {}
    shown_rounds: set[str] = set()

    def call_app(message: Message) -> RecordDict | Error:
        try:
            reply = app(message, node_context)
        except ValueError:  # from Flower, before the ClientApp has seen the message
            reply = Message(Error(Fault.FAILED, "knows no such request."), reply_to=message)
            log_exchange(message, reply, None, shard, run, node_context)
        return reply.error if reply.has_error() else reply.content

    def handle_message(message: Message) -> Message:
        message_id = message.metadata.message_id
        # A message comes twice where its reply was lost, and must not be worked on twice.
        if message_id not in last_outcome:
            last_outcome.clear()
            last_outcome[message_id] = call_app(message)
            _show_outcome(message, last_outcome[message_id], shown_rounds)
        return Message(last_outcome[message_id], reply_to=message)

    return handle_message


def _load_shard(config: WorkerConfig, run: Settings) -> Shard:
    """Read the very rows that `join` has checked, and bind them to the invite's terms."""
    path = Path(config.data)
    read_settings = ReadSettings.from_config(config.reading)
    min_class_size = min_named_class_size(run, config.min_class_size)
    table = read_offered_table(path, read_settings, run, min_class_size)
    if table.digest() != config.digest:
        raise FedkrError(f"{path} has changed since the run began. Put it back, and join again.")

    shard = make_real_shard(table, path, config.node_config, run)
    assert shard.state is not None
    shard.state.membership = RunMembership(**config.visit)

    invite = Invite(**config.invite)
    site_names = None if invite.sites is None else tuple(invite.sites)
    key_check = KeyCheck(config.scratch, run.allow_missing)
    shard.invitation = Invitation(site_names, invite.agreed_bounds(), key_check.await_confirmation)
    return shard


def _show_outcome(message: Message, outcome: RecordDict | Error, shown_rounds: set[str]) -> None:
    """Tell the site's user of a failure, or of a round that is not yet among `shown_rounds`."""
    if isinstance(outcome, Error):
        if outcome.code == Fault.FAILED:
            logging.getLogger("flwr").warning("The server is told: %s", outcome.reason)
        return

    # On a terminal `join` has a bar for the rounds.
    if message.metadata.message_type != ROUND_MESSAGE or sys.stderr.isatty():
        return
    # A round can have several messages.
    round_name = message.metadata.group_id
    if round_name not in shown_rounds:
        print(f"round {printable(round_name, 10)}", file=sys.stderr, flush=True)
        shown_rounds.add(round_name)


class _NoteHandler(logging.Handler):
    """This handler prints Flower's warnings as plain notes, and none twice in a row."""

    last_text = ""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one warning, over any progress bar."""
        text = printable(record.getMessage().strip(), 500)
        if text.startswith("Connection attempt failed"):
            text = "The link to the server is down. Trying again."
        if text != self.last_text:
            erase_bar = f"\r{' ' * _BAR_WIDTH}\r" if sys.stderr.isatty() else ""
            print(f"{erase_bar}note: {text}", file=sys.stderr, flush=True)
        self.last_text = text


def _exit_with_parent(parent_pid: int) -> None:
    """End this process once `join` has gone.

    It looks again and again, since a thread that waits on stdin can hang a later DLL load on
    Windows.
    """
    with suppress(psutil.Error):
        parent = psutil.Process(parent_pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_PARENT_CHECK_SECONDS)
    os._exit(0)


def _log_thread_error_quietly(hook_args: Any) -> None:
    """Keep the error of one of Flower's threads off the screen.

    Flower's heartbeat raises when a new server turns it away. `join` then starts a new node.
    """
    logging.getLogger("flwr").debug("A thread of the node has stopped: %s", hook_args.exc_value)


if __name__ == "__main__":
    sys.exit(main())
