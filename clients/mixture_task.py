"""Hold a site's rows under a mixture."""

from functools import cached_property

from clients.task import Task
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.model import Codes
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED


class MixtureTask(Task):
    """A mixture task gives each row its likeliest cluster. The inertia is to that one's mean."""

    drops_small_clusters = False
    fits_trial_rows = True

    def check_request(self) -> None:
        """Refuse a request whose arrays make no mixture that the run allows."""
        self.cluster_model  # noqa: B018 (this checks the arrays)

    @cached_property
    def cluster_model(self) -> ClusterModel:
        """Return the mixture that came.

        The request does not name its kind. The arrays' shapes tell it, so each is tried in turn.
        """
        family = self.permissions.mixture_class
        if family is None:
            raise BadMessage(NOT_ANSWERED)

        last_problem = ""
        for kind in family.allowed_kinds(self.settings.covariance):
            try:
                return family.of(kind, self.model, self.level_columns, self.received)
            except ValueError as error:
                last_problem = str(error)
        raise BadMessage(last_problem)

    @cached_property
    def codes(self) -> Codes:
        """Return the codes of each row's likeliest cluster, with shape (n_sets, n_rows)."""
        return self.assignment.codes

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """Name the losses that the site reports for a mixture."""
        return "inertia", "log_likelihood"

    def total_loss(self, name: str) -> float:
        """Sum the inertia or the log-likelihood over the rows."""
        return self.inertia if name == "inertia" else -float(self.assignment.losses.sum())
