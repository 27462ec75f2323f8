"""A site's rows under a mixture."""

from functools import cached_property

from clients.task import Task
from fedkr.core.em.candidate import Candidate
from fedkr.queries.models import read_mixture


class MixtureTask(Task):
    """A row's cell is its likeliest cluster, and its inertia is to that cluster's mean."""

    sits_rows_out = False

    @cached_property
    def candidate(self) -> Candidate:
        return read_mixture(self.model, self.origins, self.received)

    def check_request(self) -> None:
        self.candidate  # noqa: B018 (this checks the arrays)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def total_loss(self, name: str) -> float:
        assert self.placement is not None
        return self.inertia if name == "inertia" else -float(self.placement[1].losses.sum())
