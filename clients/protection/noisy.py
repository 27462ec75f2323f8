"""--epsilon: masked totals of bounded parts, to which each site adds its share of the noise."""

import zlib
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from logging import getLogger
from typing import Any

import numpy as np

from clients.arrays import RowTask
from clients.protection.checks import as_refusal
from clients.protection.masked import Masked
from clients.site.demands import check_described
from clients.task import Task
from fedkr.core.search.clipped import ClippedRows, ClippedRowsWithGaps
from fedkr.core.search.rows import searched_exactly
from fedkr.data.columns import are_distinct_levels
from fedkr.data.variables import described_names
from fedkr.errors import Refusal
from fedkr.limits import MAX_LISTED_VALUES, MAX_MAGNITUDE
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import Noise, require_secure_noise, secure_noise, seeded_noise
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, Shapes
from fedkr.protocol.body import BadMessage, Body, get
from fedkr.queries.base import NOT_ANSWERED, Total
from fedkr.queries.noisy import Private
from fedkr.queries.private_profile import BoundedProfile
from fedkr.queries.request import with_scores
from fedkr.randomness import stream
from fedkr.settings.privacy import Protection


class PrivateTask(Task):
    """Nothing that it does to a row depends on the other rows, not even by a back end's choice."""

    def check_request(self) -> None:
        """Bounds and models within these limits keep every row's arithmetic finite."""
        bounds, scaling = self.setup.bounds, self.setup.scaling
        if bounds is None or (bounds[0] >= bounds[1]).any():
            raise BadMessage("its bounds make no sense")
        with np.errstate(all="ignore"):
            unit = np.abs((bounds - scaling.shift) * (1 / scaling.scale)).max()
        if not (
            np.abs(bounds).max() <= MAX_MAGNITUDE and 1 / MAX_MAGNITUDE <= unit <= MAX_MAGNITUDE
        ):
            raise BadMessage("its bounds are too wide or too narrow")
        if not self.sent_sets:
            return
        if not self.model.peak <= 1e12 * unit:
            raise BadMessage("its model lies far outside the bounds")
        if self.model.multiplies or not searched_exactly(self.model.sizes, "sum"):
            raise BadMessage("--epsilon covers only sums whose search is exact")
        if self.settings.keeps_gaps and self.model.cells * self.model.features > MAX_LISTED_VALUES:
            raise BadMessage("its model has too many cells for rows with gaps")

    @cached_property
    def rows(self) -> ClippedRows:
        """The site's `device` is passed over, as GPUs may round a row by its neighbours."""
        assert self.setup.bounds is not None
        kind = ClippedRowsWithGaps if self.settings.keeps_gaps else ClippedRows
        rows = kind(
            self.shard.features_on_demand(self.setup), self.setup.scaling, self.setup.bounds
        )
        return rows.projected(self.setup.projection) if self.setup.projection else rows

    def persons(self) -> Iterator[Task]:
        """Each row's cell is found once for all, since no row has a say in another's."""
        rows, has_model = self.rows, bool(self.sent_sets)
        for numbers in self.shard.persons:
            person = copy(self)
            person.rows, person.which = rows.of(numbers), numbers
            if has_model:
                person.codes, person.distances = self.codes[:, numbers], self.distances[numbers]
            yield person

    @property
    def scored(self) -> Task:
        """What gives a simulation its true scores."""
        return self


class PrivatePlugIn(PrivateTask):
    """It runs a plug-in's task on one row at a time, so that no row can reach another's part."""

    own: RowTask  # it is never given this site's rows, but in a simulation's scoring

    def check_request(self) -> None:
        super().check_request()
        self.own.check_request()

    def row_parts(self, shapes: Shapes) -> Iterator[Arrays]:
        kind, rows, (seed, site, round) = type(self.own), self.rows, self.seed_key
        broadcast, failed, cause = (self.model, self.own.received, self.options), 0, None
        for span in rows.spans():
            for row, codes in zip(rows.take(span), self.codes[:, span].T, strict=True):
                # Its draws follow from its own values, since its place depends on the other rows.
                key = seed, f"{site} {zlib.crc32(row.tobytes())}", round
                try:
                    part = kind.on_rows(row[None], *broadcast, key, codes[:, None]).reply_arrays(
                        shapes
                    )
                except (Exception, SystemExit) as error:  # the part counts as zero
                    failed, cause = failed + 1, error
                    continue
                yield part
        if failed:
            getLogger("flwr").warning("%d rows are left out of round %d. %s", failed, round, cause)

    @property
    def scored(self) -> Task:
        return self.own


class Noisy(Masked):
    """It answers releases alone, and books each. Only a simulated site tells exact figures."""

    takes = Masked.takes - {"centred"} | {"bounds"}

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
        return (self.shard.person or self.settings.person or "") if self.settings.person else ""

    def check_run(self, greeting: Body) -> bool:
        rho = get(greeting, "rho", float)  # that the run means to spend
        if self.settings.person and self.shard.table.persons is None and self.shard.columns.width:
            raise Refusal("has no column of persons. It must name one, as its own --person.")
        check_described(self.shard.table, self.settings)
        if not self._for_research:
            with as_refusal():
                require_secure_noise()
        if state := self.shard.state:
            state.check_room(rho, self._most, self._unit)
            # `join` has shown it already.
            if not self.shard.invitation.accept_keys and (others := state.other_ledgers()):
                getLogger("flwr").warning("%s", others)
        return self._for_research

    def task(self, kind: type[Task], given: tuple[Any, ...]) -> Task:
        if not issubclass(kind, RowTask):
            return PrivateTask(*given)
        task = PrivatePlugIn(*given)
        task.own = replace(kind(*given), training_task=task)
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
            and agreed.levels.keys() == self.shard.categorical_among(agreed)
            and (agreed.exact_levels == own.exact_levels or not own.levels)
        ):
            raise Refusal("has other categorical columns than those that it is asked about.")
        titled = replace(titled.prepared_by(agreed.preparation), levels=agreed.levels)
        if invited.bounds and not invited.bounds.equal(titled, task.setup.bounds):
            raise Refusal("has other --bounds in its invite. For these it needs a new one.")
        if not isinstance(query, Private):
            if not (self._for_research and isinstance(query, Total) and query.for_research):
                raise Refusal("tells no exact figure under --epsilon.")
        elif not query.query.allows(Protection.NOISY):
            raise BadMessage(NOT_ANSWERED)
        elif invited.bounds and isinstance(query.query, BoundedProfile):
            further = [self.settings.label or "", *described_names(self.settings)]
            declared = dict(enumerate(map(invited.bounds.declared, further), agreed.width))
            if not query.query.keeps_to(declared):
                raise Refusal(
                    "profiles its label and described columns only as its invite has them."
                )
        if scores and not self._for_research:
            raise Refusal("is a real site, and tells no exact figure under --epsilon.")
        if scores:
            scores.check(task.scored)

    def book(self, task: Task) -> float:
        if not isinstance(query := task.request.query, Private):
            return 0.0
        if self.shard.state:
            self.shard.state.spend(query.rho, self._most, self._unit)
        else:
            self.session.spend(query.rho, self._most)
        return query.rho

    def measure(self, task: Task) -> Values:
        query, scores = task.request.query, task.request.scores
        assert isinstance(task, PrivateTask) and isinstance(query, Total)
        if not isinstance(query, Private):
            values = query.measure(task)
        else:
            values = query.before_noise(task, self.shape(task))
            noise: Noise = secure_noise
            if self._for_research:
                noise = seeded_noise(
                    stream(self.settings.seed, "noise", self.session.place, query.number)
                )
            values = query.mechanism(self.shape(task)).with_noise(values, noise)
        if scores is None:
            return values
        task.scored.rows = task.rows
        return with_scores(values, scores.measure(task.scored))
