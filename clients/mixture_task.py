"""A site's rows under a mixture."""

from functools import cached_property

from clients.task import Task
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.model import Codes
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED


class MixtureTask(Task):
    """A row's cell is its likeliest cluster, and its inertia is to that cluster's mean."""

    drops_small_clusters = False
    fits_trial_rows = True

    @cached_property
    def cluster_model(self) -> ClusterModel:
        family = self.permissions.family
        if family is None:
            raise BadMessage(NOT_ANSWERED)
        problem = ""
        for kind in family.allowed_kinds(self.settings.covariance):
            try:
                return family.of(kind, self.model, self.level_columns, self.received)
            except ValueError as error:  # the arrays' shapes tell the kind
                problem = str(error)
        raise BadMessage(problem)

    def check_request(self) -> None:
        self.cluster_model  # noqa: B018 (this checks the arrays)

    @cached_property
    def codes(self) -> Codes:
        return self.assignment.codes

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def total_loss(self, name: str) -> float:
        return self.inertia if name == "inertia" else -float(self.assignment.losses.sum())
