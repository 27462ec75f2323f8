"""The parts that differ between open, masked and noisy runs. No other file of the server asks."""

from typing import NamedTuple

from fedkr.errors import FedkrError, UnprotectableError
from fedkr.limits import Sizes
from fedkr.queries.base import Query
from fedkr.settings import Settings
from fedkr.settings.privacy import Protection
from strategies.aggregation.base import FederatedSiteAggregator
from strategies.aggregation.masked import MaskedAggregator
from strategies.aggregation.noisy import NoisyAggregator
from strategies.aggregation.open import OpenAggregator
from strategies.server.federation import Federation
from strategies.starts.base import Start
from strategies.starts.masked_start import MaskedStart
from strategies.starts.noisy_start import NoisyStart
from strategies.starts.open_start import OpenStart
from strategies.steps.denoised import DenoisedStep
from strategies.steps.pooled import LloydStep, PooledStep


class AlgorithmComponents(NamedTuple):
    """What an algorithm is handed."""

    site_aggregator: FederatedSiteAggregator
    start: Start
    lloyd_step: LloydStep  # Lloyd's, as the aggregator's totals allow it


def make_components(settings: Settings, asks: type[Query], sizes: Sizes) -> AlgorithmComponents:
    """Raises Unprotectable if the kind of query that a strategy `asks` can't be so protected."""
    protection, seed = settings.protection, settings.seed
    if protection not in asks.protections:
        name = settings.strategy_name
        raise UnprotectableError(
            f"{protection.flag} can't protect --strategy {name}{asks.protection_hint}"
        )
    if settings.person and protection is not Protection.NOISY:
        raise FedkrError(
            "--person protects nothing without --epsilon. Give it too, or use --group."
        )
    revives = not settings.init  # a cluster that has no rows now keeps its place, and its meaning
    if protection is Protection.NOISY:
        noisy = NoisyAggregator(settings, sizes)
        return AlgorithmComponents(noisy, NoisyStart(noisy), DenoisedStep(seed, noisy, revives))
    if protection is Protection.MASKED:
        masked = MaskedAggregator(settings)
        return AlgorithmComponents(
            masked, MaskedStart(masked), PooledStep(seed, masked.codec.is_coarse, revives)
        )
    plain = OpenAggregator(Federation(settings))
    return AlgorithmComponents(
        plain, OpenStart(plain), PooledStep(seed, plain.codec.uses_previous, revives)
    )
