"""Say what the gate needs from each kind of protection."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from flwr.app import Context

from clients.site.memory import NodeMemory
from clients.site.shard import Shard
from clients.task import Task
from fedkr.cache import cache_last_call
from fedkr.errors import FedkrError, SiteRefusal
from fedkr.protocol.body import BadMessage, Body
from fedkr.queries.base import NOT_ANSWERED
from fedkr.queries.request import Request
from fedkr.settings import Settings


@dataclass(frozen=True)
class Answer:
    """An answer is what a site makes of one request: the reply's content, and its log's entry."""

    request_kind: str  # what the site's log calls the request
    main: Body
    score: Body = field(default_factory=dict)  # what exists only to score the run
    rho: float = 0.0  # what it cost of the site's privacy budget


class TaskArguments(NamedTuple):
    """These are the first fields of a `Task`, from which a guard makes the kind that it needs."""

    settings: Settings
    options: Any
    shard: Shard
    memory: NodeMemory
    request: Request
    takes_part: bool


class Guard(ABC):
    """A guard does for the gate all that depends on the run's protection.

    The gate calls `greet` for a greeting. For any other message it calls the other methods, in
    the order in which they stand here. Only `greet` and `answer` may look at a row.
    """

    # The types of message that it answers, beside the greeting.
    message_types: ClassVar[tuple[str, ...]]
    uses_masks: ClassVar[bool]
    # The names of the fields of a `Request`, and of its `Setup`, that it has a use for.
    # Any other is refused.
    accepted_fields: ClassVar[frozenset[str]] = frozenset(
        ("round", "model", "sizes", "arrays", "query", "setup", "scaling", "schema", "centred")
    )

    def __init__(self, settings: Settings, shard: Shard, context: Context) -> None:
        self.settings = settings
        self.shard = shard
        self.context = context

    @abstractmethod
    def greet(self, body: Body, task: Task) -> Answer:
        """Answer the server's greeting with the site's `Hello`."""

    def check_fields(self, request: Request) -> None:
        """Refuse a request with a field that is meant for another protection."""
        if not _fields_in_use(request) <= self.accepted_fields:
            raise BadMessage(NOT_ANSWERED)

    def admit(self, request: Request, body: Body) -> Answer | None:
        """Refuse a request that is out of turn. For a repeated one, return its earlier answer."""
        return None

    def make_task(self, task_class: type[Task], arguments: TaskArguments) -> Task:
        """Make the task that holds the rows for this request. `task_class` is the strategy's."""
        return task_class(*arguments)

    @abstractmethod
    def check(self, task: Task) -> None:
        """Refuse a request that this protection does not cover."""

    def book_cost(self, task: Task) -> float:
        """Pay for the request from the site's privacy budget, and return its cost as ρ."""
        return 0.0

    @abstractmethod
    def answer(self, message_type: str, task: Task, body: Body) -> Answer:
        """Measure the query on the rows, and put the result in the form that may leave."""


@contextmanager
def as_refusal() -> Iterator[None]:
    """Turn an error into a refusal, which the server hears even under masks.

    So it is only for checks that look at no row, such as those of the site's machine.
    """
    try:
        yield
    except FedkrError as error:
        raise SiteRefusal(f"can't take part. {error}") from None


@cache_last_call
def _fields_in_use(request: Request) -> set[str]:
    """Name the fields of a request, and of its setup, that do not have their defaults."""
    names = request.non_default_fields()
    if request.setup:
        names |= request.setup.non_default_fields()
    return names
