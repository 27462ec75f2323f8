"""The site's gate. Every request passes it, and is checked, booked and logged there."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context, Error, Message, RecordDict

from clients.protection.guard import Answer, Guard
from clients.protection.masked import MaskedGuard, as_refusal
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

_GUARDS: dict[Protection, type[Guard]] = {
    Protection.OPEN: OpenGuard,
    Protection.MASKED: MaskedGuard,
    Protection.NOISY: NoisyGuard,
}
_options_for = cache_last_call(Settings.parse_strategy_options)


@cache_last_call
def _request(records: RecordDict, usual_query: str) -> Request:
    body = read_body(records)
    return Request.from_body({"ask": usual_query} | body if usual_query else body)


class Gate:
    """A request is checked against the site's own terms, and paid for, before a row is touched."""

    def __init__(self, settings: Settings, shard: Shard, context: Context) -> None:
        self.settings, self.shard, self.context = settings, shard, context
        self.guard = _GUARDS[settings.protection](settings, shard, context)

    def reply(self, message: Message) -> Message:
        """The answer or the refusal, which is in the site's log before it leaves."""
        shard, logged = self.shard, None
        try:
            shard.table.check_unchanged()
            answer = self._answer(message.metadata.message_type, message.content)
            shard.table.check_unchanged()
        except Exception as error:
            reply = error_reply(message, error, self.guard.uses_masks, real=shard.state is not None)
        else:
            reply = Message(to_records(answer.main, answer.score), reply_to=message)
            logged = answer.request_kind, answer.rho
        log_exchange(message, reply, logged, shard, self.settings, self.context)
        return reply

    @take_over_blas_threads()
    def _answer(self, kind: str, records: RecordDict) -> Answer:
        guard, body = self.guard, read_body(records)
        if is_sparse((table := self.shard.table).x):
            with as_refusal():
                check_sparse_supported(replace(table, name="Its file"), self.settings)
        if kind == HELLO_MESSAGE:
            task = self._task(Request(0), kind)  # which shows a fault in a plug-in before round 1
            task.memory.forget()
            if self.shard.state and not self.shard.invitation.accept_keys:  # `join` shows its own
                for remark in self.shard.table.notes:
                    getLogger("flwr").warning("%s", remark)
            return guard.greet(body, task)
        if kind not in guard.message_types:
            raise BadMessage(NOT_ANSWERED)
        usual = self.settings.default_query if kind == ROUND_MESSAGE else ""
        request = _request(records, usual)
        guard.check_fields(request)
        if earlier := guard.admit(request, body):
            return earlier
        task = self._task(request, kind)
        guard.check(task)
        if not request.discloses <= task.permissions.allowed_disclosures:
            raise BadMessage(NOT_ANSWERED)
        if kind != SYNC_MESSAGE:  # which only brings a model back
            task.check_request()
        request.query.check(task)
        rho = guard.book_cost(task)
        return replace(guard.answer(kind, task, body), rho=rho)

    def _task(self, request: Request, kind: str) -> Task:
        """Only the site's own copy of a plug-in is loaded, whatever the server names."""
        settings, strategy = self.settings, self.shard.strategy_to_load(self.settings)
        if request.strategy is not None:
            if self.shard.invitation.accept_keys:
                raise SiteRefusal("runs only the strategy that its invite names.")
            if request.strategy not in registry.BUILT_IN:
                raise BadMessage("it names a strategy that is not built in")
            if (
                request.strategy in DEEP_DEFAULTS_BY_STRATEGY
            ):  # the server's own weights could single out a row
                raise BadMessage(NOT_ANSWERED)
            strategy = request.strategy
        if (
            (only := request.query.open_only_for_strategy)
            and not self.guard.uses_masks
            and only != registry.underlying_built_in(strategy)
        ):
            raise BadMessage(NOT_ANSWERED)
        options = _options_for(settings, strategy_options_class(strategy))
        given = (
            settings,
            options,
            self.shard,
            NodeMemory(self.context),
            request,
            kind != SCORE_MESSAGE,
        )
        # The start is the same for every strategy.
        return self.guard.make_task(registry.task_class(strategy) if request.round else Task, given)


def error_reply(message: Message, error: Exception, masked: bool, real: bool = False) -> Message:
    """What the server may hear of an error. The site's own log has the whole of it."""
    expected = isinstance(error, SiteRefusal | BadMessage if masked else FedkrError | BadMessage)
    if not (expected or masked or real):
        raise error  # a simulation shows the traceback
    reason = error.shared if isinstance(error, FedkrError) else str(error)
    fault = error.fault if isinstance(error, CodedFault) else Fault.FAILED
    if isinstance(error, PlugInError):
        fault, reason = Fault.PLUG_IN, reason if real else str(error)
    if not expected:  # its text may quote a row
        fault = Fault.FAILED
        reason = "has a fault in its data or its own files. The site's own log says which."
        reason = "has a full disk. Make room there." if is_disk_full(error) else reason
    if reason != str(error):
        getLogger("flwr").error("%s", error, exc_info=not isinstance(error, FedkrError | OSError))
    return Message(Error(fault.value, reason), reply_to=message)
