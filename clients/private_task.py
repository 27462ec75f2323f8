"""TODO37"""

import zlib
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from logging import getLogger

import numpy as np

from clients.array_task import RowTask
from clients.task import Task
from fedkr.core.search.clipped import ClippedRows, ClippedRowsWithGaps
from fedkr.core.search.rows import is_searched_exactly
from fedkr.limits import MAX_LISTED_VALUES, MAX_MAGNITUDE
from fedkr.protocol.body import BadMessage
from fedkr.protocol.named_arrays import Arrays, ReplyShapes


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
        if not self.n_set_matrices:
            return
        if not self.model.max_magnitude <= 1e12 * unit:
            raise BadMessage("its model lies far outside the bounds")
        if self.model.is_product or not is_searched_exactly(self.model.sizes, "sum"):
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

    def split_by_person(self) -> Iterator[Task]:
        """Each row's cell is found once for all, since no row has a say in another's."""
        rows, has_model = self.rows, bool(self.n_set_matrices)
        for numbers in self.shard.person_rows:
            person = copy(self)
            person.rows, person.row_selection = rows.select(numbers), numbers
            if has_model:
                person.codes, person.distances = self.codes[:, numbers], self.distances[numbers]
            yield person

    @property
    def scoring_task(self) -> Task:
        """What gives a simulation its true scores."""
        return self


class PrivatePlugInTask(PrivateTask):
    """It runs a plug-in's task on one row at a time, so that no row can reach another's part."""

    plug_in_task: RowTask  # it is never given this site's rows, but in a simulation's scoring

    def check_request(self) -> None:
        super().check_request()
        self.plug_in_task.check_request()

    def row_parts(self, shapes: ReplyShapes) -> Iterator[Arrays]:
        kind, rows, (seed, site, round) = type(self.plug_in_task), self.rows, self.seed_key
        broadcast, failed, cause = (self.model, self.plug_in_task.received, self.options), 0, None
        for span in rows.spans():
            for row, codes in zip(rows.take(span), self.codes[:, span].T, strict=True):
                # Its draws follow from its own values, since its place depends on the other rows.
                key = seed, f"{site} {zlib.crc32(row.tobytes())}", round
                try:
                    part = kind.from_rows(row[None], *broadcast, key, codes[:, None]).reply_arrays(
                        shapes
                    )
                except (Exception, SystemExit) as error:  # the part counts as zero
                    failed, cause = failed + 1, error
                    continue
                yield part
        if failed:
            getLogger("flwr").warning("%d rows are left out of round %d. %s", failed, round, cause)

    @property
    def scoring_task(self) -> Task:
        return self.plug_in_task
