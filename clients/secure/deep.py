"""A site's part of a deep strategy's totals."""

import numpy as np

from clients.deep import DeepTask
from clients.secure.answers import exact_answer
from fedkr.privacy.ring import Values, in_units
from fedkr.protocol.body import BadMessage
from fedkr.protocol.changes import addable
from fedkr.protocol.questions import FINEST, Shape, Training


def check_training(question: Training, task: DeepTask) -> None:
    settings, sets = task.settings, bool(task.sent_sets)
    shapes = [] if sets and settings.freeze_encoder else task.architecture.shapes[1:]
    weights = sum(rows * columns for rows, columns in shapes)
    own = weights, sets and settings.strategy == "idec", task.parts.phase == "trial"
    asked = question.weights, question.frequencies, question.links
    if asked != (own if question.step else (0, 0, 0)):
        raise BadMessage("it does not fit this site's network")


def training_answer(question: Training, task: DeepTask, shape: Shape) -> Values:
    losses, rows = task.losses(), len(task.inputs)
    errors = [losses["reconstruction"], losses.get("inertia", 0.0)]
    values = {"present": np.array(rows), "errors": in_units(errors, -FINEST)}
    if question.scores:
        values |= exact_answer(question.scores, task, shape)
    own = addable(task.changes()) if question.step and rows >= task.floor else {}
    sizes = {field.name: field.size for field in question.fields(shape)}
    for name, unit in question.units().items():
        values[name] = own.get(name, np.zeros(sizes[name])) / unit
    return values
