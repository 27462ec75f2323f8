"""The small groups of options that the server's parts get. `Settings.part` fills one in."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from fedkr.limits import Sizes


class FederationOptions(NamedTuple):
    """Who takes part, how long they are waited for, and how their rows are prepared and scored."""

    clients: int | None
    timeout: float
    connect_timeout: float
    quorum: float
    fraction: float
    dropout: float
    min_cluster_size: int
    min_published: int | None
    least_published: Callable[[Iterable[int]], int]
    epsilon: float | None
    colluding: int
    allow_missing: bool
    seed: int
    codec: str
    missing: str
    needs_moments: bool
    scaling_of: Callable[[bool], str]
    score: str
    holdout: float
    usual_query: str
    init: str | None


class SearchOptions(NamedTuple):
    """How the server looks for a model among means."""

    sizes: Sizes
    shapes: list[Sizes]
    auto_sets: bool
    budget: str | None
    aggregator: str
    n_init: int
    seed: int
    codec: str


class NoiseOptions(NamedTuple):
    """The privacy budget, and how it is shared out and recorded."""

    epsilon: float
    delta: float
    bounds: str
    colluding: int
    rounds: int
    auto_rounds: bool
    auto_sets: bool
    group: str | None
    person: str | None
    label: str | None
    init: str | None
    public_init: bool
    out: str | None
    resume: bool
