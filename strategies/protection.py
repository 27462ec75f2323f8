"""The parts that differ between open, masked and noisy runs. No other file of the server asks."""

from typing import NamedTuple

from fedkr.errors import FedkrError, Unprotectable
from fedkr.limits import Sizes
from fedkr.queries.base import Query
from fedkr.settings import Settings
from fedkr.settings.privacy import Protection
from strategies.aggregation.base import Aggregator
from strategies.aggregation.masked import MaskedAggregator
from strategies.aggregation.noisy import NoisyAggregator
from strategies.aggregation.open import OpenAggregator
from strategies.server.sites import Federation
from strategies.starts.base import Start
from strategies.starts.grown import GrownSummary
from strategies.starts.private import PrivateStart
from strategies.starts.site_means import SiteMeans
from strategies.steps.denoised import DenoisedStep
from strategies.steps.pooled import PooledStep, Step


class Parts(NamedTuple):
    """What an algorithm is handed."""

    aggregator: Aggregator
    start: Start
    step: Step  # Lloyd's, as the aggregator's totals allow it


def parts_for(settings: Settings, asks: type[Query], sizes: Sizes) -> Parts:
    """Raises Unprotectable if the kind of query that a strategy `asks` can't be so protected."""
    protection, seed = settings.protection, settings.seed
    if protection not in asks.protections:
        name = settings.strategy_name
        raise Unprotectable(f"{protection.flag} can't protect --strategy {name}{asks.limit}")
    if settings.person and protection is not Protection.NOISY:
        raise FedkrError(
            "--person protects nothing without --epsilon. Give it too, or use --group."
        )
    revives = not settings.init  # a cluster that has no rows now keeps its place, and its meaning
    if protection is Protection.NOISY:
        noisy = NoisyAggregator(settings, sizes)
        return Parts(noisy, PrivateStart(noisy), DenoisedStep(seed, noisy, revives))
    if protection is Protection.MASKED:
        masked = MaskedAggregator(settings)
        return Parts(masked, GrownSummary(masked), PooledStep(seed, masked.codec.coarse, revives))
    plain = OpenAggregator(Federation(settings))
    return Parts(plain, SiteMeans(plain), PooledStep(seed, plain.codec.uses_held, revives))
