"""The client side: the ClientApp, the site's gate, and the tasks that hold a site's rows."""

from clients.array_task import ArrayTask, RowTask
from fedkr.protocol.named_arrays import Exact

__all__ = ["ArrayTask", "Exact", "RowTask"]
