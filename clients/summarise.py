"""Summing up a client's rows as means and counts."""

from typing import TYPE_CHECKING

from fedkr.core.lloyd import Updater
from fedkr.core.model import Codes, Model
from fedkr.core.rows import Rows
from fedkr.limits import parse_sets
from fedkr.protocol.body import Body, get_list
from fedkr.protocol.summary import write_summary

if TYPE_CHECKING:
    from clients.task import Task

_ITERATIONS = 10


def local_sizes(task: "Task", rows: Rows) -> tuple[int, ...]:
    """The sizes asked for, capped so that clusters can reach the floor."""
    asked = parse_sets(get_list(task.body, "local", int))
    return tuple(min(size, max(1, rows.count // task.floor)) for size in asked)


def local_kmeans(task: "Task", rows: Rows) -> Body:
    from fedkr.core.fit import fit_model  # loads the kernels, which later rounds can do without

    fit = fit_model(rows, local_sizes(task, rows), "sum", task.rng(), max_iter=_ITERATIONS)
    return step_and_summarise(task, rows, fit.model, fit.codes)


def seed_and_step(task: "Task", rows: Rows) -> Body:
    from fedkr.core.fit import start_model

    model = start_model(rows, local_sizes(task, rows), task.settings.aggregator, task.rng())
    return step_and_summarise(task, rows, model, rows.assign(model))


def step_and_summarise(
    task: "Task", rows: Rows, model: Model, codes: Codes, held: Model | None = None
) -> Body:
    """Update the model once. Protocentroids with too few rows, or none, are left out."""
    weights = task.rows_that_count(model, codes)
    if not weights.any() and held is None and model.cells > 1 and rows.count >= task.floor:
        # One mean of all the rows is better than silence.
        model = Model.of([rows.origin[None]])
        return step_and_summarise(task, rows, model, rows.assign(model))
    if weights.any():
        model = Updater(rows, model, weights).update(model, codes)
    inertia = float((rows.distances(model, codes) * weights).sum())
    return write_summary(task.codec, model, codes[:, weights > 0], inertia, held)
