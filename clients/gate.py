"""Check, book and log every request that reaches a site. None gets to the rows by another way."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context, Error, Message, RecordDict

from clients.protection.guard import Answer, Guard, TaskArguments, as_refusal
from clients.protection.masked import MaskedGuard
from clients.protection.noisy import NoisyGuard
from clients.protection.open import OpenGuard
from clients.site.memory import NodeMemory
from clients.site.request_log import log_exchange
from clients.site.shard import Shard
from clients.task import Task
from fedkr import registry
from fedkr.cache import cache_last_call
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.row_checks import check_sparse_supported
from fedkr.errors import FedkrError, PlugInError, SiteRefusal
from fedkr.protocol.body import (
    HELLO_MESSAGE,
    ROUND_MESSAGE,
    SCORE_MESSAGE,
    SYNC_MESSAGE,
    BadMessage,
    Body,
    read_body,
    to_records,
)
from fedkr.protocol.faults import CodedFault, Fault
from fedkr.queries.base import NOT_ANSWERED
from fedkr.queries.request import Request
from fedkr.settings import Settings, strategy_options_class
from fedkr.settings.deep import DEEP_DEFAULTS_BY_STRATEGY
from fedkr.settings.privacy import Protection
from fedkr.storage.atomic import is_disk_full

_GUARD_BY_PROTECTION: dict[Protection, type[Guard]] = {
    Protection.OPEN: OpenGuard,
    Protection.MASKED: MaskedGuard,
    Protection.NOISY: NoisyGuard,
}

_parse_options_cached = cache_last_call(Settings.parse_strategy_options)


class Gate:
    """A gate checks a request against the site's own terms, and pays, before a row is touched.

    One is made for each message. What differs between open, masked and noisy runs is in its guard.
    """

    def __init__(self, settings: Settings, shard: Shard, context: Context) -> None:
        self.settings = settings
        self.shard = shard
        self.context = context
        self.guard = _GUARD_BY_PROTECTION[settings.protection](settings, shard, context)

    def reply(self, message: Message) -> Message:
        """Return the answer or the refusal, which is in a real site's log before it leaves."""
        shard = self.shard
        try:
            shard.table.check_unchanged()
            answer = self._answer(message.metadata.message_type, message.content)
            shard.table.check_unchanged()
        except Exception as error:
            is_real_site = shard.state is not None
            reply = error_reply(message, error, self.guard.uses_masks, is_real_site)
            answered = None
        else:
            reply = Message(to_records(answer.main, answer.score), reply_to=message)
            answered = (answer.request_kind, answer.rho)

        log_exchange(message, reply, answered, shard, self.settings, self.context)
        return reply

    @take_over_blas_threads()
    def _answer(self, message_type: str, records: RecordDict) -> Answer:
        body = read_body(records)
        table = self.shard.table
        if is_sparse(table.x):
            with as_refusal():
                check_sparse_supported(replace(table, name="Its file"), self.settings)

        if message_type == HELLO_MESSAGE:
            return self._answer_greeting(body)
        return self._answer_request(message_type, records, body)

    def _answer_greeting(self, body: Body) -> Answer:
        # Making a task shows a fault in a plug-in before round 1.
        task = self._make_task(Request(round=0), HELLO_MESSAGE)
        task.memory.forget()

        if self.shard.state and not self.shard.invitation.accept_keys:  # `join` shows them itself
            for note in self.shard.table.notes:
                getLogger("flwr").warning("%s", note)
        return self.guard.greet(body, task)

    def _answer_request(self, message_type: str, records: RecordDict, body: Body) -> Answer:
        """Take a request through every check, and only then to the rows. The order matters."""
        guard = self.guard

        # 1. Read the request, which must have no type or field that the guard has no use for.
        if message_type not in guard.message_types:
            raise BadMessage(NOT_ANSWERED)
        default_query = self.settings.default_query if message_type == ROUND_MESSAGE else ""
        request = _read_request(records, default_query)
        guard.check_fields(request)

        # 2. See that it is in turn. A request that comes again gets the same answer again.
        if earlier_answer := guard.admit(request, body):
            return earlier_answer

        # 3. Let the guard, the site's permissions, the task and the query each refuse it.
        task = self._make_task(request, message_type)
        guard.check(task)
        if not request.discloses <= task.permissions.allowed_disclosures:
            raise BadMessage(NOT_ANSWERED)
        if message_type != SYNC_MESSAGE:  # which only brings a model back
            task.check_request()
        request.query.check(task)

        # 4. Pay for it, and then measure the query on the rows.
        rho = guard.book_cost(task)
        answer = guard.answer(message_type, task, body)
        return replace(answer, rho=rho)

    def _make_task(self, request: Request, message_type: str) -> Task:
        strategy = self._strategy_for(request)
        options = _parse_options_cached(self.settings, strategy_options_class(strategy))
        arguments = TaskArguments(
            self.settings,
            options,
            self.shard,
            NodeMemory(self.context),
            request,
            takes_part=message_type != SCORE_MESSAGE,
        )
        # The start, which is round 0, is the same for every strategy.
        task_class = registry.task_class(strategy) if request.round else Task
        return self.guard.make_task(task_class, arguments)

    def _strategy_for(self, request: Request) -> str:
        """Name the strategy whose task is to answer, or refuse the request.

        Only the site's own copy of a plug-in is loaded, whatever the server names.
        """
        strategy = self.shard.strategy_to_load(self.settings)
        if request.strategy is not None:
            if self.shard.invitation.accept_keys:
                raise SiteRefusal("runs only the strategy that its invite names.")
            if request.strategy not in registry.BUILT_IN:
                raise BadMessage("it names a strategy that is not built in")
            if request.strategy in DEEP_DEFAULTS_BY_STRATEGY:
                # The server's own weights could single out a row.
                raise BadMessage(NOT_ANSWERED)
            strategy = request.strategy

        only_strategy = request.query.open_only_for_strategy
        is_restricted = only_strategy and not self.guard.uses_masks
        if is_restricted and only_strategy != registry.underlying_built_in(strategy):
            raise BadMessage(NOT_ANSWERED)
        return strategy


@cache_last_call
def _read_request(records: RecordDict, default_query: str) -> Request:
    """Read a request, which asks `default_query` if it names no query of its own."""
    body = read_body(records)
    if default_query:
        body = {"ask": default_query} | body
    return Request.from_body(body)


def error_reply(
    message: Message, error: Exception, masked: bool, is_real_site: bool = False
) -> Message:
    """Reply with what the server may hear of an error. The site's own log has the whole of it.

    Under masks only a refusal or a bad message is told, since neither depends on the rows. An open
    run tells any error of fedkr's own, in its shared form. Any other text may quote a row, and is
    replaced. An open simulation raises such an error instead, to show its traceback.
    """
    if masked:
        may_be_told = isinstance(error, SiteRefusal | BadMessage)
    else:
        may_be_told = isinstance(error, FedkrError | BadMessage)

    if may_be_told:
        fault, reason = _fault_and_reason(error, is_real_site)
    elif masked or is_real_site:
        fault = Fault.FAILED
        if is_disk_full(error):
            reason = "has a full disk. Make room there."
        else:
            reason = "has a fault in its data or its own files. The site's own log says which."
    else:
        raise error

    if reason != str(error):
        getLogger("flwr").error("%s", error, exc_info=not isinstance(error, FedkrError | OSError))
    return Message(Error(fault.value, reason), reply_to=message)


def _fault_and_reason(error: Exception, is_real_site: bool) -> tuple[Fault, str]:
    """Return the code and the text of an error that the server may be told."""
    if isinstance(error, PlugInError):
        return Fault.PLUG_IN, error.shared if is_real_site else str(error)
    fault = error.fault if isinstance(error, CodedFault) else Fault.FAILED
    reason = error.shared if isinstance(error, FedkrError) else str(error)
    return fault, reason
