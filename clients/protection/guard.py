"""What the gate needs from each kind of protection."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from flwr.app import Context

from clients.site.shard import Shard
from clients.task import Task
from fedkr.cache import cache_last_call
from fedkr.protocol.body import BadMessage, Body
from fedkr.queries.base import NOT_ANSWERED
from fedkr.queries.request import Request
from fedkr.settings import Settings


@dataclass(frozen=True)
class Answer:
    """What a site makes of one request."""

    request_kind: str  # the kind of request, for the site's log
    main: Body
    score: Body = field(default_factory=dict)  # what exists only to score the run
    rho: float = 0.0  # what it cost


@cache_last_call
def _fields_in(request: Request) -> set[str]:
    return request.non_default_fields() | (
        request.setup.non_default_fields() if request.setup else set()
    )


class Guard(ABC):
    """The gate calls these in order. Only `greet` and `answer` may look at a row."""

    message_types: ClassVar[tuple[str, ...]]  # of the messages that it answers
    uses_masks: ClassVar[bool]
    # The fields of a request, and of its setup, that it has a use for. Any other is refused.
    accepted_fields: ClassVar[frozenset[str]] = frozenset(
        ("round", "model", "sizes", "arrays", "query", "setup", "scaling", "schema", "centred")
    )

    def __init__(self, settings: Settings, shard: Shard, context: Context) -> None:
        self.settings, self.shard, self.context = settings, shard, context

    @abstractmethod
    def greet(self, body: Body, task: Task) -> Answer:
        """The site's `Hello`."""

    def check_fields(self, request: Request) -> None:
        """Refuse what is meant for another protection."""
        if not _fields_in(request) <= self.accepted_fields:
            raise BadMessage(NOT_ANSWERED)

    def admit(self, request: Request, body: Body) -> Answer | None:
        """Refuse a request that is out of turn. For a repeated one, return its earlier answer."""
        return None

    def make_task(self, kind: type[Task], given: tuple[Any, ...]) -> Task:
        """What holds the rows for this request. `kind` is the strategy's own."""
        return kind(*given)

    @abstractmethod
    def check(self, task: Task) -> None:
        """Refuse a request that this protection does not cover."""

    def book_cost(self, task: Task) -> float:
        """Pay for the request, and return its cost."""
        return 0.0

    @abstractmethod
    def answer(self, kind: str, task: Task, body: Body) -> Answer:
        """Measure the query on the rows."""
