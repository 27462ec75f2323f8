"""The client side: the ClientApp, and one file for each strategy's task."""

from clients.arrays import ArrayTask

__all__ = ["ArrayTask"]
