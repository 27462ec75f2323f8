"""A site's part of a release under --epsilon."""

from functools import cached_property

import numpy as np

from clients.secure.answers import MaskedTask, exact_answer
from clients.secure.session import Session
from fedkr.core.model import Model
from fedkr.core.search.clipped import ClippedRows
from fedkr.core.search.rows import searched_exactly
from fedkr.errors import Refusal
from fedkr.limits import MAX_MAGNITUDE
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import Noise, secure_noise, seeded_noise
from fedkr.privacy.releases import check_release
from fedkr.privacy.ring import Values
from fedkr.protocol.body import BadMessage
from fedkr.protocol.questions import Private, Shape
from fedkr.randomness import stream


class PrivateTask(MaskedTask):
    """Nothing that it does to a row depends on the other rows, not even by a back end's choice."""

    @property
    def for_research(self) -> bool:
        return self.shard.for_research(self.settings)

    def check(self) -> None:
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
        if self.sent_sets and not self.model.peak <= 1e12 * unit:
            raise BadMessage("its model lies far outside the bounds")

    @cached_property
    def rows(self) -> ClippedRows:
        """The site's `device` is passed over, as GPUs may round a row by its neighbours."""
        assert self.setup.bounds is not None
        return ClippedRows(self.shard.features(self.setup), self.setup.scaling, self.setup.bounds)

    @cached_property
    def model(self) -> Model:
        model = super().model
        if model.multiplies or not searched_exactly(model.sizes, "sum"):
            raise BadMessage("--epsilon covers only sums whose search is exact")
        return model


def book(question: Private, task: PrivateTask, shape: Shape, session: Session) -> None:
    """Check a release, and pay for it."""
    settings, state = task.settings, task.shard.state
    assert settings.epsilon is not None
    if question.truth and not task.for_research:
        raise Refusal("is a real site, and tells no exact figure under --epsilon.")
    has_model = shape.model is not None
    if problem := check_release(question.release, shape.width, has_model):
        raise BadMessage(problem)
    if question.truth and not has_model:
        raise BadMessage("it holds no model")
    (state or session).spend(question.rho, rho_for(settings.epsilon, settings.delta))


def noisy_answer(question: Private, task: PrivateTask, shape: Shape, place: int) -> Values:
    noise: Noise = secure_noise
    if task.for_research:
        noise = seeded_noise(stream(task.settings.seed, "noise", place, question.number))
    values = question.mechanism(shape).with_noise(question.release.measure(task), noise)
    truth = exact_answer(question.truth, task, shape) if question.truth else {}
    return values | {f"true_{name}": value for name, value in truth.items()}
