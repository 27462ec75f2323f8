"""Answer in the open, where the server gets the site's own statistics.

The minimum size is the only protection.
"""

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
    """An open guard answers each query in its own short form, and scores every round's model."""

    message_types = (SYNC_MESSAGE, START_MESSAGE, ROUND_MESSAGE, SCORE_MESSAGE)
    uses_masks = False
    accepted_fields = Guard.accepted_fields | {"strategy"}

    def greet(self, body: Body, task: Task) -> Answer:
        """Describe the site's table: its columns, its size, and the figures that the run needs."""
        shard = self.shard
        table = shard.table
        n_rows = len(table.x)
        if self.settings.uses_handwriting_features and n_rows:
            check_images(table.x, table.name, bool(table.levels))

        hello = Hello(
            table.name,
            table.schema(task.min_cluster_size).with_preparation(self.settings.prepare),
            n_rows=n_rows,
            min_cluster_size=task.min_cluster_size,
            site_min_cluster_size=shard.min_cluster_size,
            digest=shard.digest if n_rows >= task.min_cluster_size else "",
            n_simulated_nodes=shard.n_simulated_nodes,
            peak=site_peak(task),
            moments=site_moments(task),
            notes=table.notes if shard.state is None else table.notes_for_server(),
            is_real_site=shard.state is not None,
            declines_profile=self.settings.wants_profile and not shard.allows_profile,
            n_held_out=0 if table.held_out is None else len(table.held_out),
        )
        classes = task.label_classes
        score: Body = {}
        if classes:
            class_names, _ = classes
            score["classes"] = class_names
        return Answer("greeting", hello.to_body(), score)

    def check(self, task: Task) -> None:
        """Refuse a query that is not meant for an open run."""
        if not task.request.query.allows(Protection.OPEN):
            raise BadMessage(NOT_ANSWERED)

    def answer(self, message_type: str, task: Task, body: Body) -> Answer:
        """Reply with the query's result, the model's scores, or both, by the type of message."""
        query = task.request.query
        reply: Body = {"round": task.round}

        if message_type == SYNC_MESSAGE:
            task.restore_after_resume()
            return Answer("resume", reply)

        if message_type != SCORE_MESSAGE:
            reply |= query.reply(task)
        if message_type == START_MESSAGE:
            return Answer(query.name if isinstance(query, Total) else "start", reply)

        losses, score = write_score(task)
        request_kind = "round" if message_type == ROUND_MESSAGE else "scores"
        return Answer(request_kind, reply | losses, score)
