"""The site's gate. Every request passes it, and is checked, booked and logged there."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context, Error, Message, RecordDict

from clients.protection.base import Answer, Guard
from clients.protection.checks import as_refusal
from clients.protection.masked import Masked
from clients.protection.noisy import Noisy
from clients.protection.open import Open
from clients.site.log import log_exchange
from clients.site.memory import Memory
from clients.site.shard import Shard
from clients.task import Task
from fedkr import registry
from fedkr.cache import remembering_last
from fedkr.core.search.threads import own_threads
from fedkr.core.sparse import is_sparse
from fedkr.data.readers.sparse import check_sparse
from fedkr.errors import FedkrError, PlugInError, Refusal
from fedkr.protocol.body import HELLO, ROUND, SCORE, SYNC, BadMessage, body_of, content
from fedkr.protocol.faults import CodedFault, Fault
from fedkr.queries.base import NOT_ANSWERED
from fedkr.queries.request import Request
from fedkr.settings import Settings, options_of
from fedkr.settings.deep import RECIPES
from fedkr.settings.privacy import Protection
from fedkr.storage.atomic import is_disk_full

_GUARDS: dict[Protection, type[Guard]] = {
    Protection.OPEN: Open,
    Protection.MASKED: Masked,
    Protection.NOISY: Noisy,
}
_options_for = remembering_last(Settings.options_for)


@remembering_last
def _request(records: RecordDict, usual_query: str) -> Request:
    body = body_of(records)
    return Request.read({"ask": usual_query} | body if usual_query else body)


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
            reply = failure(message, error, self.guard.masks, real=shard.state is not None)
        else:
            reply = Message(content(answer.main, answer.score), reply_to=message)
            logged = answer.asked, answer.rho
        log_exchange(message, reply, logged, shard, self.settings, self.context)
        return reply

    @own_threads()
    def _answer(self, kind: str, records: RecordDict) -> Answer:
        guard, body = self.guard, body_of(records)
        if is_sparse((table := self.shard.table).x):
            with as_refusal():
                check_sparse(replace(table, name="Its file"), self.settings)
        if kind == HELLO:
            task = self._task(Request(0), kind)  # which shows a fault in a plug-in before round 1
            task.memory.forget()
            if self.shard.state and not self.shard.invitation.accept_keys:  # `join` shows its own
                for remark in self.shard.table.notes:
                    getLogger("flwr").warning("%s", remark)
            return guard.greet(body, task)
        if kind not in guard.kinds:
            raise BadMessage(NOT_ANSWERED)
        usual = self.settings.usual_query if kind == ROUND else ""
        request = _request(records, usual)
        guard.check_fields(request)
        if earlier := guard.admit(request, body):
            return earlier
        task = self._task(request, kind)
        guard.check(task)
        if not request.discloses <= task.permits.disclosures:
            raise BadMessage(NOT_ANSWERED)
        if kind != SYNC:  # which only brings a model back
            task.check_request()
        request.query.check(task)
        rho = guard.book(task)
        return replace(guard.answer(kind, task, body), rho=rho)

    def _task(self, request: Request, kind: str) -> Task:
        """Only the site's own copy of a plug-in is loaded, whatever the server names."""
        settings, strategy = self.settings, self.shard.own_copy_of(self.settings)
        if request.strategy is not None:
            if self.shard.invitation.accept_keys:
                raise Refusal("runs only the strategy that its invite names.")
            if request.strategy not in registry.BUILT_IN:
                raise BadMessage("it names a strategy that is not built in")
            if request.strategy in RECIPES:  # the server's own weights could single out a row
                raise BadMessage(NOT_ANSWERED)
            strategy = request.strategy
        if (
            (only := request.query.open_for)
            and not self.guard.masks
            and only != registry.origin_of(strategy)
        ):
            raise BadMessage(NOT_ANSWERED)
        options = _options_for(settings, options_of(strategy))
        given = settings, options, self.shard, Memory(self.context), request, kind != SCORE
        # The start is the same for every strategy.
        return self.guard.task(registry.task_class(strategy) if request.round else Task, given)


def failure(message: Message, error: Exception, masked: bool, real: bool = False) -> Message:
    """What the server may hear of an error. The site's own log has the whole of it."""
    expected = isinstance(error, Refusal | BadMessage if masked else FedkrError | BadMessage)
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
