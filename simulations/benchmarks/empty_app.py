"""A Flower app that does nothing, as the yardstick for a deployed round."""

import json
import time
from pathlib import Path

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

server = ServerApp()
client = ClientApp()


@client.train()
def echo(message: Message, context: Context) -> Message:
    return Message(RecordDict(), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    from strategies.server.transport import exchange  # the same quick polling that fedkr has

    config, times = context.run_config, []
    while len(nodes := list(grid.get_node_ids())) < int(config["clients"]):
        time.sleep(0.1)
    for _ in range(int(config["rounds"])):
        list(exchange(grid, [Message(RecordDict(), node, "train") for node in nodes], 600))
        times.append(time.monotonic())
    Path(str(config["out"])).write_text(json.dumps(times))
