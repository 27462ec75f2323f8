"""The client side: the ClientApp, the site's gate, and the tasks that hold a site's rows."""

from clients.arrays import ArrayTask, RowTask
from fedkr.protocol.arrays import Exact

__all__ = ["ArrayTask", "Exact", "RowTask"]
