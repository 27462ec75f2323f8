"""What a site permits. It follows from the run's settings and the site's own choices alone."""

from dataclasses import dataclass
from functools import cached_property

from fedkr import registry
from fedkr.core.em.mixture import MixtureModel
from fedkr.queries.disclosure import Disclosure, Disclosures
from fedkr.settings import Settings

# What a simulation under --epsilon tells exactly, so that it can log the true scores.
_FOR_RESEARCH = (
    Disclosure.ROW_COUNT,
    Disclosure.LEVELS,
    Disclosure.INERTIA,
    Disclosure.CLUSTER_SIZES,
    Disclosure.CLASSES,
)


@dataclass(frozen=True)
class Permissions:
    """The gate, `join`'s screen and the report all ask this. No row has a say in it."""

    settings: Settings
    min_cluster_size: int  # the site's minimum size, or the run's if that is higher
    agrees_to_profile: bool
    has_column_names: bool  # for its columns
    is_real: bool  # and not simulated
    family: type[MixtureModel] | None = None  # if the strategy, as the site has it, fits a mixture

    def __contains__(self, disclosure: Disclosure) -> bool:
        return disclosure in self.allowed_disclosures

    @cached_property
    def allowed_disclosures(self) -> Disclosures:
        """All that may leave the site."""
        wanted = self._without_noise()
        if self.settings.epsilon:
            exact = _FOR_RESEARCH if self.is_for_research else ()
            wanted = {disclosure: wanted[disclosure] for disclosure in exact}
            wanted[Disclosure.MASKED_GREETING] = True
            wanted[Disclosure.NOISY_TOTALS] = True
            wanted[Disclosure.NOISY_PROFILE] = bool(self.max_profiled_clusters)
        return frozenset(disclosure for disclosure in wanted if wanted[disclosure])

    @property
    def is_for_research(self) -> bool:
        """Whether its noise may follow from the seed. At a real site it never may."""
        return not self.is_real and self.settings.noise == "auto"

    @property
    def max_profiled_clusters(self) -> int:
        """The clusters of a model whose profile the site gives; 0 if it has agreed to none."""
        return self.settings.max_profiled_cells if self.agrees_to_profile else 0

    @property
    def profiles_clustered(self) -> bool:
        """Whether a profile has the clustered columns."""
        return self.settings.profiles_clustered_columns(self.has_column_names)

    @property
    def uses_labels(self) -> bool:
        """Whether the label goes into the scores and the profile."""
        return self.settings.score != "inertia"

    @cached_property
    def model_kinds(self) -> frozenset[str]:
        """Of the trial models whose sums it gives."""
        run = self.settings
        kinds = {"sum", run.aggregator}
        if self.family:
            kinds.update(self.family.allowed_kinds(run.covariance))
        return frozenset(kinds)

    def _without_noise(self) -> dict[Disclosure, bool]:
        run = self.settings
        is_mixture = self.family is not None
        is_plug_in = run.strategy not in registry.BUILT_IN
        has_trials = run.keeps_gaps or run.site_effects or is_mixture or run.fits_several_models
        has_profile = bool(self.max_profiled_clusters)
        return {
            Disclosure.OPEN_GREETING: not run.secure,
            Disclosure.READERS_NOTES: not run.secure,
            Disclosure.MASKED_GREETING: run.secure,
            Disclosure.ROW_COUNT: run.secure,
            Disclosure.MOMENTS: run.needs_moments or is_mixture,
            Disclosure.PEAK: run.resolve_scale_for(self.is_real) == "max",
            Disclosure.LEVELS: True,
            Disclosure.TRIAL_SUMS: has_trials,
            Disclosure.OFFSETS: run.site_effects,
            Disclosure.MIXTURE_SUMS: is_mixture,
            Disclosure.OWN_METHOD: run.is_deep or (is_plug_in and not is_mixture),
            Disclosure.OBJECTIVE: is_plug_in and not is_mixture,
            Disclosure.MEANS: True,
            Disclosure.USAGE: not self.uses_labels,
            Disclosure.CLUSTER_SIZES: self.uses_labels or not run.secure,
            Disclosure.INERTIA: True,
            Disclosure.HELD_OUT: bool(run.holdout),
            Disclosure.CLASSES: self.uses_labels,
            Disclosure.SEPARATION: run.fits_several_models or has_profile,
            Disclosure.RESAMPLES: bool(run.stability),
            Disclosure.SITE_CHECKS: has_profile,
            Disclosure.PROFILE: has_profile,
        }
