"""A site's exact part of each total, which only ever leaves it under masks."""

import hashlib
import secrets
from fractions import Fraction

import numpy as np

from clients.floor import rows_that_count
from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.statistics import count_rows
from fedkr.data.agreement import order
from fedkr.data.moments import describe
from fedkr.privacy.ring import Values, in_units
from fedkr.privacy.words import table_of
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.questions import (
    FINEST,
    Fingerprint,
    Moments,
    Peak,
    Question,
    Scores,
    Shape,
    Sums,
    Words,
    codec_of_round,
    partner_sizes,
)
from fedkr.protocol.residuals import Residuals, only_set


class MaskedTask(Task):
    @property
    def codec(self) -> Codec:
        return codec_of_round(self.round, super().codec)


def exact_answer(question: Question, task: Task, shape: Shape) -> Values:
    match question:
        case Fingerprint():
            return {"hashes": np.array([int(task.shard.digest, 16)], object)}
        case Words():
            words = _class_counts(task) if question.classes else _level_counts(task)
            return {"words": table_of(words, question.fields(shape)[0].size)}
        case Peak():
            return _peak(question, task)
        case Moments():
            return _moments(task, shape)
        case Scores():
            return _scores(question, task, shape)
        case Sums():
            return _scores(question.scores, task, shape) | _sums(question, task)
    raise AssertionError(question)  # it was checked


def _class_hash(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def _class_counts(task: Task) -> dict[str, int]:
    if task.shard.classes is None or task.settings.score == "inertia":
        return {}
    names, index = task.shard.classes
    return dict(zip(map(_class_hash, names), np.bincount(index).tolist(), strict=True))


def _columns(task: Task) -> list[int]:
    assert task.setup.schema is not None
    if task.setup.schema.handwriting:
        return list(range(task.setup.schema.described))
    return order(task.shard.table.schema(), task.setup.schema, task.shard.table.name)


def _level_counts(task: Task) -> dict[str, int]:
    """Each level is known by its column's place among the agreed ones."""
    own = task.shard.table.schema(task.floor)
    return {
        f"{at} {level}": rows
        for at, index in enumerate(_columns(task) if own.levels else ())
        for level, rows in zip(own.levels.get(index, ()), own.counts.get(index, ()), strict=True)
    }


def _peak(question: Peak, task: Task) -> Values:
    table = task.shard.described(task.settings)
    bits = int(
        np.float64(describe(table, False, len(table.x) >= task.floor)[1] + 0.0).view(np.int64)
    )
    reached = np.array([bits >= threshold for threshold in question.thresholds()])
    return {"reached": np.frombuffer(secrets.token_bytes(4 * len(reached)), "<u4") * reached}


def _moments(task: Task, shape: Shape) -> Values:
    table, own = task.shard.described(task.settings), np.zeros((3, shape.width))
    rows = len(table.x) if len(table.x) >= task.floor else 0
    if (described := describe(table, bool(rows), False)[0]) is not None:
        own = np.pad(described, ((0, 0), (0, 1)))[:, _columns(task)]
        own[:, own[0] < task.floor] = 0
    counts, means = own[0].astype(np.int64), in_units(own[1].tolist(), -FINEST // 2)
    sums = counts.astype(object) * means
    squares = sums * means + in_units(own[2].tolist(), -FINEST)
    return {"rows": np.array(rows), "present": counts, "sums": sums, "squares": squares}


def _scores(question: Scores, task: Task, shape: Shape) -> Values:
    held = task.held_out_task if question.held_out else None
    table: Array = np.zeros(0)
    if columns := question.columns(shape):
        entries = task.model.labels(task.codes) * columns + _class_columns(task, question, shape)
        table = np.bincount(entries, minlength=task.model.cells * columns)
    asked = min(1, question.held_out)
    return {
        "rows": np.array(task.rows.count),
        "inertia": in_units([task.inertia], question.exponent),
        "table": table,
        "held_out_rows": np.array([held.rows.count if held else 0] * asked),
        "held_out": in_units(
            [held.losses()["inertia"] if held else Fraction()] * asked, question.exponent
        ),
    }


def _class_columns(task: Task, question: Scores, shape: Shape) -> Array | int:
    last = question.columns(shape) - 1
    if not last or task.shard.classes is None or task.settings.score == "inertia":
        return last
    places = {name: at for at, name in enumerate(task.setup.classes[:last])}
    names, index = task.shard.classes
    return np.array([places.get(_class_hash(name), last) for name in names], np.int64)[index]


def _sums(question: Sums, task: Task) -> Values:
    """The floor holds under masks too, since a total may come from one site alone."""
    model, codes = task.model, task.codes
    which = only_set(model, task.round)
    weights = rows_that_count(model, codes, task.floor, which)
    part = Residuals.of(task.rows, model, codes, task.round, weights)
    idle = in_units([float(task.distances[weights == 0].sum())], question.scores.exponent)
    lines = np.zeros(0)
    with np.errstate(all="ignore"):  # what is too large shows as an overflow
        sums, pairs = part.sums / question.step, part.pairs
        if model.multiplies:
            partners = partner_sizes(model, task.round)
            sums, pairs = sums / partners, pairs / partners**2 / question.share_step
        if question.line_unit:
            lines = count_rows(model.sizes, codes, task.distances * weights) / question.line_unit
    return {
        "sums": sums,
        "counts": part.counts,
        "idle": part.idle,
        "idle_inertia": idle,
        "line_inertia": lines,
        "pairs": pairs,
    }
