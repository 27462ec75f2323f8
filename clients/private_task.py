"""Hold a site's rows under --epsilon, where each is clipped to the bounds and treated alone.

The noise covers what one row adds to a total. That holds only if no row can change another's
part, or make the site fail. `clients.protection.noisy` makes these tasks, and adds the noise.
"""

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

# How many times larger than the scaled bounds a model's values may be. With the limit on the
# bounds, it keeps every row's arithmetic finite.
_MAX_MODEL_TO_BOUNDS_RATIO = 1e12


class PrivateTask(Task):
    """A private task does nothing to a row that depends on the other rows.

    Not even the choice of a back end does.
    """

    def check_request(self) -> None:
        """Refuse bounds and models outside the limits that keep every row's arithmetic finite."""
        bounds = self.setup.bounds
        scaling = self.setup.scaling
        if bounds is None or (bounds[0] >= bounds[1]).any():
            raise BadMessage("its bounds make no sense")

        with np.errstate(all="ignore"):
            largest_scaled_bound = np.abs((bounds - scaling.shift) * (1 / scaling.scale)).max()
        fits_when_scaled = 1 / MAX_MAGNITUDE <= largest_scaled_bound <= MAX_MAGNITUDE
        if not (np.abs(bounds).max() <= MAX_MAGNITUDE and fits_when_scaled):
            raise BadMessage("its bounds are too wide or too narrow")

        if not self.n_set_matrices:
            return
        model = self.model
        if not model.max_magnitude <= _MAX_MODEL_TO_BOUNDS_RATIO * largest_scaled_bound:
            raise BadMessage("its model lies far outside the bounds")
        if model.is_product or not is_searched_exactly(model.sizes, "sum"):
            raise BadMessage("--epsilon covers only sums whose search is exact")
        if self.settings.keeps_gaps and model.cells * model.features > MAX_LISTED_VALUES:
            raise BadMessage("its model has too many cells for rows with gaps")

    @cached_property
    def rows(self) -> ClippedRows:
        """Return the rows, which are clipped to the bounds as they are used.

        The site's `device` is passed over, as GPUs may round a row by its neighbours.
        """
        setup = self.setup
        assert setup.bounds is not None
        rows_class = ClippedRowsWithGaps if self.settings.keeps_gaps else ClippedRows
        rows = rows_class(self.shard.features_on_demand(setup), setup.scaling, setup.bounds)
        return rows.projected(setup.projection) if setup.projection else rows

    def split_by_person(self) -> Iterator[Task]:
        """Yield a task for each person, with that person's rows alone.

        Each row's cell is found once for all, since no row has a say in another's.
        """
        rows = self.rows
        for row_indices in self.shard.person_rows:
            person = copy(self)
            person.rows = rows.select(row_indices)
            person.row_selection = row_indices
            if self.n_set_matrices:
                person.codes = self.codes[:, row_indices]
                person.distances = self.distances[row_indices]
            yield person

    @property
    def scoring_task(self) -> Task:
        """Return the task that gives a simulation its true scores."""
        return self


class PrivatePlugInTask(PrivateTask):
    """This task runs a plug-in on one row at a time, so that no row can reach another's part."""

    # The plug-in's own task. It is never given this site's rows, but in a simulation's scoring.
    plug_in_task: RowTask

    def check_request(self) -> None:
        """Refuse what a private task refuses, and then what the plug-in's task does."""
        super().check_request()
        self.plug_in_task.check_request()

    def row_parts(self, shapes: ReplyShapes) -> Iterator[Arrays]:
        """Yield the plug-in's reply for each row alone, before any clipping.

        A part that fails counts as zero, so it is left out. Only the site's own log tells of it.
        """
        task_class = type(self.plug_in_task)
        rows = self.rows
        seed, site_name, round = self.seed_key
        model = self.model
        received = self.plug_in_task.received

        n_failed = 0
        last_error = None
        for span in rows.spans():
            for row, codes in zip(rows.take(span), self.codes[:, span].T, strict=True):
                # Its draws follow from its own values, since its place depends on the other rows.
                seed_key = (seed, f"{site_name} {zlib.crc32(row.tobytes())}", round)
                try:
                    row_task = task_class.from_rows(
                        row[None], model, received, self.options, seed_key, codes[:, None]
                    )
                    part = row_task.reply_arrays(shapes)
                except (Exception, SystemExit) as error:
                    n_failed += 1
                    last_error = error
                    continue
                yield part

        if n_failed:
            message = "%d rows are left out of round %d. %s"
            getLogger("flwr").warning(message, n_failed, round, last_error)

    @property
    def scoring_task(self) -> Task:
        """Return the plug-in's own task, so that a simulation's scores follow its method."""
        return self.plug_in_task
