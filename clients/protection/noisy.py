"""--epsilon: masked totals of bounded parts, to which each site adds its share of the noise."""

from dataclasses import replace
from logging import getLogger
from typing import Any

from clients.array_task import RowTask
from clients.private_task import PrivatePlugInTask, PrivateTask
from clients.protection.masked import MaskedGuard, as_refusal
from clients.site.demands import check_described_columns
from clients.task import Task
from fedkr.data.features.variables import described_names
from fedkr.data.names import are_distinct_levels
from fedkr.errors import SiteRefusal
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.masked_integers import FieldValues
from fedkr.privacy.noise import NoiseSampler, require_secure_noise, secure_noise, seeded_noise
from fedkr.protocol.body import BadMessage, Body, get_value
from fedkr.queries.base import NOT_ANSWERED, Total
from fedkr.queries.private_profile import BoundedProfile
from fedkr.queries.private_release import Private
from fedkr.queries.request import merge_scores
from fedkr.randomness import random_stream
from fedkr.settings.privacy import Protection


class NoisyGuard(MaskedGuard):
    """It answers releases alone, and books each. Only a simulated site tells exact figures."""

    accepted_fields = MaskedGuard.accepted_fields - {"centred"} | {"bounds"}

    @property
    def _most(self) -> float:
        assert self.settings.epsilon is not None
        return rho_for(self.settings.epsilon, self.settings.delta)

    @property
    def _for_research(self) -> bool:
        return self.shard.permissions(self.settings).is_for_research

    @property
    def _unit(self) -> str:
        """The site's own name for the column of persons, or nothing for rows."""
        return (
            (self.shard.person_column or self.settings.person or "") if self.settings.person else ""
        )

    def check_run(self, greeting: Body) -> bool:
        rho = get_value(greeting, "rho", float)  # that the run means to spend
        if self.settings.person and self.shard.table.persons is None and self.shard.columns.width:
            raise SiteRefusal("has no column of persons. It must name one, as its own --person.")
        check_described_columns(self.shard.table, self.settings)
        if not self._for_research:
            with as_refusal():
                require_secure_noise()
        if state := self.shard.state:
            state.check_budget(rho, self._most, self._unit)
            # `join` has shown it already.
            if not self.shard.invitation.accept_keys and (others := state.other_ledgers_warning()):
                getLogger("flwr").warning("%s", others)
        return self._for_research

    def make_task(self, kind: type[Task], given: tuple[Any, ...]) -> Task:
        if not issubclass(kind, RowTask):
            return PrivateTask(*given)
        task = PrivatePlugInTask(*given)
        task.plug_in_task = replace(kind(*given), training_task=task)
        return task

    def check_query(self, task: Task) -> None:
        assert isinstance(task, PrivateTask) and task.setup.schema is not None
        query, scores, invited = task.request.query, task.request.scores, self.shard.invitation
        # Columns without names are taken in the site's own order, whatever their positions are.
        agreed, own = task.setup.schema, self.shard.columns
        titled = agreed if agreed.columns or agreed.handwriting or not own.width else own
        sound = all(
            are_distinct_levels(names, own.exact_levels) for names in agreed.levels.values()
        )
        if own.width and not (
            sound
            and agreed.levels.keys() == self.shard.categorical_positions(agreed)
            and (agreed.exact_levels == own.exact_levels or not own.levels)
        ):
            raise SiteRefusal("has other categorical columns than those that it is asked about.")
        titled = replace(titled.with_preparation(agreed.preparation), levels=agreed.levels)
        if invited.bounds and not invited.bounds.matches(titled, task.setup.bounds):
            raise SiteRefusal("has other --bounds in its invite. For these it needs a new one.")
        if not isinstance(query, Private):
            if not (self._for_research and isinstance(query, Total) and query.exact_in_simulation):
                raise SiteRefusal("tells no exact figure under --epsilon.")
        elif not query.query.allows(Protection.NOISY):
            raise BadMessage(NOT_ANSWERED)
        elif invited.bounds and isinstance(query.query, BoundedProfile):
            further = [self.settings.label or "", *described_names(self.settings)]
            declared = dict(enumerate(map(invited.bounds.for_column, further), agreed.width))
            if not query.query.matches_declared(declared):
                raise SiteRefusal(
                    "profiles its label and described columns only as its invite has them."
                )
        if scores and not self._for_research:
            raise SiteRefusal("is a real site, and tells no exact figure under --epsilon.")
        if scores:
            scores.check(task.scoring_task)

    def book_cost(self, task: Task) -> float:
        if not isinstance(query := task.request.query, Private):
            return 0.0
        if self.shard.state:
            self.shard.state.spend(query.rho, self._most, self._unit)
        else:
            self.session.spend(query.rho, self._most)
        return query.rho

    def measure(self, task: Task) -> FieldValues:
        query, scores = task.request.query, task.request.scores
        assert isinstance(task, PrivateTask) and isinstance(query, Total)
        if not isinstance(query, Private):
            values = query.measure(task)
        else:
            values = query.measure_clipped(task, self.query_context(task))
            noise: NoiseSampler = secure_noise
            if self._for_research:
                noise = seeded_noise(
                    random_stream(
                        self.settings.seed, "noise", self.session.position, query.release_number
                    )
                )
            values = query.mechanism(self.query_context(task)).add_noise(values, noise)
        if scores is None:
            return values
        task.scoring_task.rows = task.rows
        return merge_scores(values, scores.measure(task.scoring_task))
