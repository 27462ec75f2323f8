"""Answer the server at a site: the ClientApp, the site's gate, and the tasks that hold its rows.

To follow one masked round, read these in order:

1. `app` takes the message, and finds the site's `Shard`, which is its table and its own terms.
2. `gate` checks the request before a row is touched, has a guard answer it, and logs the exchange.
3. `protection.guard` lists a guard's steps, and `protection.masked` takes them under --secure.
4. `task` gives the query the model that came, and the site's rows with their cells.
5. `protection.session` keeps the site's keys, and makes the masks that hide the reply.

The queries themselves are in `fedkr.queries`. The other tasks hold other kinds of model:
`mixture_task`, `deep_task`, `private_task` for --epsilon, and `array_task` for a plug-in.
"""

from clients.array_task import ArrayTask, RowTask
from fedkr.protocol.named_arrays import Exact

__all__ = ["ArrayTask", "Exact", "RowTask"]
