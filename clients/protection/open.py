"""No protection but the floor: the server gets the site's own statistics."""

from clients.protection.base import Answer, Guard
from clients.task import Task
from fedkr.data.images import check_images
from fedkr.protocol.body import ROUND, SCORE, START, SYNC, BadMessage, Body
from fedkr.protocol.handshake import Hello
from fedkr.queries.base import NOT_ANSWERED, Total
from fedkr.queries.columns import own_moments, own_peak
from fedkr.queries.scores import write_score
from fedkr.settings.privacy import Protection


class Open(Guard):
    """It answers each query in that query's own short form, and scores every round's model."""

    kinds, masks = (SYNC, START, ROUND, SCORE), False
    takes = Guard.takes | {"strategy"}

    def greet(self, body: Body, task: Task) -> Answer:
        shard, table, prepares = self.shard, self.shard.table, self.settings.prepares
        if prepares and len(table.x):
            check_images(table.x, table.name, bool(table.levels))
        hello = Hello(
            table.name,
            table.schema(task.floor).prepared_by(self.settings.prepare),
            rows=len(table.x),
            floor=task.floor,
            own_floor=shard.floor,
            digest=shard.digest if len(table.x) >= task.floor else "",
            peers=shard.peers,
            peak=own_peak(task),
            moments=own_moments(task),
            notes=table.notes if shard.state is None else table.notes_for_server(),
            real=shard.state is not None,
            no_profile=self.settings.profiles and not shard.allows_profile,
            held_out=0 if table.held_out is None else len(table.held_out),
        )
        classes = task.label_classes
        return Answer("greeting", hello.write(), {"classes": classes[0]} if classes else {})

    def check(self, task: Task) -> None:
        if not task.request.query.allows(Protection.OPEN):
            raise BadMessage(NOT_ANSWERED)

    def answer(self, kind: str, task: Task, body: Body) -> Answer:
        reply: Body = {"round": task.round}
        if kind == SYNC:
            task.sync()
            return Answer("resume", reply)
        if kind != SCORE:
            reply |= task.request.query.reply(task)
        if kind == START:
            return Answer(
                query.name if isinstance(query := task.request.query, Total) else "start", reply
            )
        losses, score = write_score(task)
        return Answer("round" if kind == ROUND else "scores", reply | losses, score)
