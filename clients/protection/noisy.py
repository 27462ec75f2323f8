"""Answer under --epsilon, with masked totals of bounded parts and the site's share of the noise.

A release is a `Private` query, which wraps a total and says what it may cost. All that a masked
guard does holds here too. This one adds the checks on the bounds, the booking, and the noise.
"""

from dataclasses import replace
from logging import getLogger

from clients.array_task import RowTask
from clients.private_task import PrivatePlugInTask, PrivateTask
from clients.protection.guard import TaskArguments, as_refusal
from clients.protection.masked import MaskedGuard
from clients.site.demands import check_described_columns
from clients.task import Task
from fedkr.data.features.variables import described_names
from fedkr.data.names import are_distinct_levels
from fedkr.errors import SiteRefusal
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.masked_integers import FieldValues
from fedkr.privacy.noise import NoiseSampler, require_secure_noise, secure_noise, seeded_noise
from fedkr.protocol.body import BadMessage, Body, get_value
from fedkr.queries.base import NOT_ANSWERED, Query, Total
from fedkr.queries.private_profile import BoundedProfile
from fedkr.queries.private_release import Private
from fedkr.queries.request import merge_scores
from fedkr.randomness import random_stream
from fedkr.settings.privacy import Protection
from fedkr.storage.schema import Schema


class NoisyGuard(MaskedGuard):
    """A noisy guard answers releases alone, and books each. Only a simulation has exact figures."""

    accepted_fields = (MaskedGuard.accepted_fields - {"centred"}) | {"bounds"}

    def check_run(self, greeting: Body) -> bool:
        """Refuse a run that the site can't protect or pay for, and tell whether it is research."""
        planned_rho = get_value(greeting, "rho", float)  # what the run means to spend
        shard = self.shard
        if self.settings.person and shard.table.persons is None and shard.columns.width:
            raise SiteRefusal("has no column of persons. It must name one, as its own --person.")
        check_described_columns(shard.table, self.settings)
        if not self._is_for_research:
            with as_refusal():
                require_secure_noise()

        if state := shard.state:
            state.check_budget(planned_rho, self._run_rho, self._person_column)
            if not shard.invitation.accept_keys:  # `join` has shown it already
                warning = state.other_ledgers_warning()
                if warning:
                    getLogger("flwr").warning("%s", warning)
        return self._is_for_research

    def make_task(self, task_class: type[Task], arguments: TaskArguments) -> Task:
        """Make a private task in place of the strategy's. A plug-in's `RowTask` runs within it."""
        if not issubclass(task_class, RowTask):
            return PrivateTask(*arguments)
        task = PrivatePlugInTask(*arguments)
        task.plug_in_task = replace(task_class(*arguments), training_task=task)
        return task

    def check_query(self, task: Task) -> None:
        """Refuse levels and bounds that are not the site's, and a query without noise."""
        assert isinstance(task, PrivateTask) and task.setup.schema is not None
        agreed = task.setup.schema
        self._check_levels(agreed)

        named_columns = self._with_site_names(agreed)
        invited_bounds = self.shard.invitation.bounds
        if invited_bounds and not invited_bounds.matches(named_columns, task.setup.bounds):
            raise SiteRefusal("has other --bounds in its invite. For these it needs a new one.")

        query = task.request.query
        if isinstance(query, Private):
            self._check_release(query, agreed)
        elif not self._may_answer_exactly(query):
            raise SiteRefusal("tells no exact figure under --epsilon.")

        if scores := task.request.scores:
            if not self._is_for_research:
                raise SiteRefusal("is a real site, and tells no exact figure under --epsilon.")
            scores.check(task.scoring_task)

    def book_cost(self, task: Task) -> float:
        """Book a release's ρ: in its ledger at a real site, and in its session otherwise."""
        query = task.request.query
        if not isinstance(query, Private):
            return 0.0
        if self.shard.state:
            self.shard.state.spend(query.rho, self._run_rho, self._person_column)
        else:
            self.session.spend(query.rho, self._run_rho)
        return query.rho

    def measure(self, task: Task) -> FieldValues:
        """Return the site's clipped part of each field with its noise, but not yet masked."""
        query = task.request.query
        assert isinstance(task, PrivateTask) and isinstance(query, Total)
        if isinstance(query, Private):
            context = self.query_context(task)
            clipped = query.measure_clipped(task, context)
            sampler = self._noise_sampler(query)
            values = query.mechanism(context).add_noise(clipped, sampler)
        else:  # `check_query` lets only a simulation come here, or ask for scores
            values = query.measure(task)

        scores = task.request.scores
        if scores is None:
            return values
        task.scoring_task.rows = task.rows
        return merge_scores(values, scores.measure(task.scoring_task))

    @property
    def _run_rho(self) -> float:
        """Return the ρ that the run's own --epsilon and --delta allow."""
        assert self.settings.epsilon is not None
        return rho_for(self.settings.epsilon, self.settings.delta)

    @property
    def _is_for_research(self) -> bool:
        """Tell whether this is a simulation whose noise may follow from the seed."""
        return self.shard.permissions(self.settings).is_for_research

    @property
    def _person_column(self) -> str:
        """Return the site's own name for the column of persons, or "" if the run protects rows."""
        if not self.settings.person:
            return ""
        return self.shard.person_column or self.settings.person

    def _check_levels(self, agreed: Schema) -> None:
        """Refuse levels that are not distinct, or categorical columns that are not the site's."""
        site_columns = self.shard.columns
        are_distinct = all(
            are_distinct_levels(names, site_columns.exact_levels)
            for names in agreed.levels.values()
        )
        if not site_columns.width:  # an empty file has none
            return

        fits_site = (
            are_distinct
            and agreed.levels.keys() == self.shard.categorical_positions(agreed)
            and (agreed.exact_levels == site_columns.exact_levels or not site_columns.levels)
        )
        if not fits_site:
            raise SiteRefusal("has other categorical columns than those that it is asked about.")

    def _with_site_names(self, agreed: Schema) -> Schema:
        """Return the agreed columns as the invite's bounds know them.

        Columns without names are taken in the site's own order, whatever their positions are.
        """
        site_columns = self.shard.columns
        if agreed.columns or agreed.handwriting or not site_columns.width:
            columns = agreed
        else:
            columns = site_columns
        return replace(columns.with_preparation(agreed.preparation), levels=agreed.levels)

    def _check_release(self, release: Private, agreed: Schema) -> None:
        """Refuse a total that noise does not cover, or a profile that goes beyond the invite."""
        total = release.query
        if not total.allows(Protection.NOISY):
            raise BadMessage(NOT_ANSWERED)

        invited_bounds = self.shard.invitation.bounds
        if invited_bounds and isinstance(total, BoundedProfile):
            # The label and the described columns are numbered on from the clustered ones.
            names = [self.settings.label or "", *described_names(self.settings)]
            declared = dict(enumerate(map(invited_bounds.for_column, names), agreed.width))
            if not total.matches_declared(declared):
                raise SiteRefusal(
                    "profiles its label and described columns only as its invite has them."
                )

    def _may_answer_exactly(self, query: Query) -> bool:
        return self._is_for_research and isinstance(query, Total) and query.exact_in_simulation

    def _noise_sampler(self, release: Private) -> NoiseSampler:
        if not self._is_for_research:
            return secure_noise
        position = self.session.position
        rng = random_stream(self.settings.seed, "noise", position, release.release_number)
        return seeded_noise(rng)
