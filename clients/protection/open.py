"""No protection but the floor: the server gets the site's own statistics."""

from clients.protection.guard import Answer, Guard
from clients.task import Task
from fedkr.data.features.handwriting import check_images
from fedkr.protocol.body import (
    ROUND_MESSAGE,
    SCORE_MESSAGE,
    START_MESSAGE,
    SYNC_MESSAGE,
    BadMessage,
    Body,
)
from fedkr.protocol.handshake import Hello
from fedkr.queries.base import NOT_ANSWERED, Total
from fedkr.queries.masked_handshake import site_moments, site_peak
from fedkr.queries.scores import write_score
from fedkr.settings.privacy import Protection


class OpenGuard(Guard):
    """It answers each query in that query's own short form, and scores every round's model."""

    message_types, uses_masks = (SYNC_MESSAGE, START_MESSAGE, ROUND_MESSAGE, SCORE_MESSAGE), False
    accepted_fields = Guard.accepted_fields | {"strategy"}

    def greet(self, body: Body, task: Task) -> Answer:
        shard, table, prepares = (
            self.shard,
            self.shard.table,
            self.settings.uses_handwriting_features,
        )
        if prepares and len(table.x):
            check_images(table.x, table.name, bool(table.levels))
        hello = Hello(
            table.name,
            table.schema(task.min_cluster_size).with_preparation(self.settings.prepare),
            rows=len(table.x),
            min_cluster_size=task.min_cluster_size,
            site_min_cluster_size=shard.min_cluster_size,
            digest=shard.digest if len(table.x) >= task.min_cluster_size else "",
            peers=shard.n_simulated_nodes,
            peak=site_peak(task),
            moments=site_moments(task),
            notes=table.notes if shard.state is None else table.notes_for_server(),
            is_real_site=shard.state is not None,
            declines_profile=self.settings.wants_profile and not shard.allows_profile,
            held_out=0 if table.held_out is None else len(table.held_out),
        )
        classes = task.label_classes
        return Answer("greeting", hello.to_body(), {"classes": classes[0]} if classes else {})

    def check(self, task: Task) -> None:
        if not task.request.query.allows(Protection.OPEN):
            raise BadMessage(NOT_ANSWERED)

    def answer(self, kind: str, task: Task, body: Body) -> Answer:
        reply: Body = {"round": task.round}
        if kind == SYNC_MESSAGE:
            task.restore_after_resume()
            return Answer("resume", reply)
        if kind != SCORE_MESSAGE:
            reply |= task.request.query.reply(task)
        if kind == START_MESSAGE:
            return Answer(
                query.name if isinstance(query := task.request.query, Total) else "start", reply
            )
        losses, score = write_score(task)
        return Answer("round" if kind == ROUND_MESSAGE else "scores", reply | losses, score)
