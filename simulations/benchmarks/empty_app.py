"""Define a Flower app that does nothing, as the yardstick for a round in `deployment.py`."""

import json
import time
from pathlib import Path

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

_REPLY_TIMEOUT_SECONDS = 600

server = ServerApp()
client = ClientApp()


@client.train()
def echo(message: Message, context: Context) -> Message:
    """Answer any message with an empty one."""
    return Message(RecordDict(), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Wait for the nodes, run empty rounds, and write the time at which each ended to `out`."""
    from strategies.server.transport import exchange  # the same quick polling that fedkr has

    config = context.run_config
    nodes = list(grid.get_node_ids())
    while len(nodes) < int(config["clients"]):
        time.sleep(0.1)
        nodes = list(grid.get_node_ids())

    ends = []
    for _ in range(int(config["rounds"])):
        messages = [Message(RecordDict(), node, "train") for node in nodes]
        list(exchange(grid, messages, _REPLY_TIMEOUT_SECONDS))  # waits for all the replies
        ends.append(time.monotonic())
    Path(str(config["out"])).write_text(json.dumps(ends))
