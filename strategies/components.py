"""Pick the parts that differ between open, masked and noisy runs.

No other file of the server asks which of the three a run is.
"""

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
    """An algorithm is handed these parts, which suit the run's protection and each other."""

    site_aggregator: FederatedSiteAggregator  # turns a query into its total over the sites
    start: Start  # finds the first model
    lloyd_step: LloydStep  # takes Lloyd's step, as far as those totals allow it


def make_components(
    settings: Settings, query_type: type[Query], sizes: Sizes
) -> AlgorithmComponents:
    """Make the parts for the protection that `settings` ask for.

    Raises `UnprotectableError` if the strategy's `query_type` can't be so protected.
    """
    _check_protection(settings, query_type)
    seed = settings.seed
    # Under --init, a cluster that has no rows now keeps its place, and so its meaning.
    revives_unused = not settings.init

    if settings.protection is Protection.NOISY:
        noisy_sites = NoisyAggregator(settings, sizes)
        return AlgorithmComponents(
            site_aggregator=noisy_sites,
            start=NoisyStart(noisy_sites),
            lloyd_step=DenoisedStep(seed, noisy_sites, revives_unused),
        )

    if settings.protection is Protection.MASKED:
        masked_sites = MaskedAggregator(settings)
        return AlgorithmComponents(
            site_aggregator=masked_sites,
            start=MaskedStart(masked_sites),
            lloyd_step=PooledStep(seed, masked_sites.codec.is_coarse, revives_unused),
        )

    open_sites = OpenAggregator(Federation(settings))
    return AlgorithmComponents(
        site_aggregator=open_sites,
        start=OpenStart(open_sites),
        lloyd_step=PooledStep(seed, open_sites.codec.uses_previous, revives_unused),
    )


def _check_protection(settings: Settings, query_type: type[Query]) -> None:
    """Refuse a run that would not get the protection that it asks for."""
    protection = settings.protection
    if protection not in query_type.protections:
        name = settings.strategy_name
        raise UnprotectableError(
            f"{protection.flag} can't protect --strategy {name}{query_type.protection_hint}"
        )
    if settings.person and protection is not Protection.NOISY:
        raise FedkrError(
            "--person protects nothing without --epsilon. Give it too, or use --group."
        )
