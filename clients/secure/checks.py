"""What a site checks of a masked request. Nothing here looks at a row, so the server may hear."""

import numpy as np

from clients.shard import Shard
from clients.task import Task
from fedkr.core.model import Model
from fedkr.core.search.devices import find_device
from fedkr.data.agreement import check_columns
from fedkr.data.images import could_be_images
from fedkr.errors import FedkrError, Refusal
from fedkr.limits import MAX_FEATURES, MAX_MAGNITUDE
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import require_secure_noise
from fedkr.protocol.body import BadMessage
from fedkr.protocol.handshake import Setup
from fedkr.protocol.questions import (
    Fingerprint,
    Moments,
    Peak,
    Question,
    Scores,
    Sums,
    Training,
    Words,
)
from fedkr.settings import Settings
from fedkr.storage.schema import Schema

FARTHEST = 1e20 * MAX_MAGNITUDE  # of a scaled row or a centroid, so that distances stay finite


def check_run(shard: Shard, settings: Settings, rho: float) -> None:
    """`rho` is what the run means to spend. One that can't finish had better not begin."""
    table = shard.table
    width = table.x.shape[1]
    if settings.prepares and width and (table.levels or not could_be_images(width)):
        raise Refusal("has columns that are no square images. Leave out --prepare.")
    if settings.epsilon and table.levels:
        raise Refusal("has categorical columns, which --epsilon can't protect. Leave them out.")
    try:
        if not settings.epsilon:
            find_device(shard.device or settings.device)
        elif not shard.for_research(settings):
            require_secure_noise()
    except FedkrError as error:
        raise Refusal(f"can't take part. {error}") from None
    if settings.epsilon and shard.state:
        shard.state.check_room(rho, rho_for(settings.epsilon, settings.delta))


def check_setup(setup: Setup, shard: Shard, settings: Settings) -> Schema:
    """The agreed columns, which must be the site's own in some order, with the invite's bounds."""
    if (agreed := setup.schema) is None:
        raise BadMessage("it does not give the agreed columns")
    if agreed.handwriting != settings.prepares or agreed.features > MAX_FEATURES:
        raise BadMessage("its columns do not fit the run's settings")
    if not setup.scaling.fits(agreed.features):
        raise BadMessage("its scaling does not fit its columns")
    if (own := shard.columns).width:  # an empty file has none
        try:
            check_columns("", own, "", agreed)
            categorical = shard.categorical_among(agreed)
        except FedkrError:
            raise Refusal("has other columns than those that it is asked about.") from None
        # The levels are agreed on later than the columns.
        if agreed.levels and agreed.levels.keys() != categorical:
            raise Refusal("has other categorical columns than those that it is asked about.")
    invited = shard.invitation.bounds
    # Columns without names are taken in the site's own order, whatever their positions are called.
    titled = agreed if agreed.columns or agreed.handwriting or not own.width else own
    if settings.epsilon and invited and not invited.equal(titled, setup.bounds):
        raise Refusal("has other --bounds in its invite. For these it needs a new one.")
    return agreed


def check_model(model: Model) -> None:
    largest = np.array([np.abs(vectors).max(axis=0) for vectors in model.sets])
    with np.errstate(over="ignore", invalid="ignore"):
        reach = np.cumprod(largest, axis=0) if model.multiplies else largest
    if not max(reach.max(), model.peak) <= FARTHEST:
        raise BadMessage("its model is too large")


def check_question(question: Question, task: Task) -> None:
    """Refuse what the run's settings, to which the site has agreed, do not call for."""
    settings, scores = task.settings, getattr(question, "scores", question)
    match question:
        case Fingerprint() | Words() | Scores() | Sums():
            wanted = True
        case Peak():
            wanted = task.shard.tells_peak(settings)
        case Moments():
            wanted = settings.needs_moments
        case _:
            wanted = isinstance(question, Training) and settings.deep and task.round > 0
    if not wanted or (isinstance(scores, Scores) and scores.table and settings.score == "inertia"):
        raise BadMessage("it asks what this run does not answer")
    if isinstance(scores, Scores) and not task.sent_sets:
        raise BadMessage("it holds no model")
