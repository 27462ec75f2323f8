"""From the settings to a strategy."""

import inspect
from typing import Any

from fedkr import registry
from fedkr.errors import FedkrError, listing
from fedkr.settings import Settings
from strategies.base import ClusteringStrategy


def make_strategy(settings: Settings) -> ClusteringStrategy[Any]:
    """The strategy that `settings` names, built in or not, for Flower's own loop.

    >>> type(make_strategy(Settings(strategy="kfed"))).__name__
    'KFed'
    """
    kind = registry.strategy_class(settings.strategy)
    if inspect.isabstract(kind):
        lacking = listing(sorted(getattr(kind, "__abstractmethods__", ())))
        raise FedkrError(f"{settings.strategy} has no method {lacking}. Write one.")
    if settings.strategy not in registry.BUILT_IN:
        registry.task_class(settings.strategy)
    strategy: ClusteringStrategy[Any] = kind(settings)
    return strategy
