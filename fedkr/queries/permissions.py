"""Decide what may leave a site, from the run's settings and the site's own choices alone."""

from dataclasses import dataclass
from functools import cached_property

from fedkr import registry
from fedkr.core.em.mixture import MixtureModel
from fedkr.queries.disclosure import Disclosure, Disclosures
from fedkr.settings import Settings

# What a simulated site discloses exactly under --epsilon, so that the run can log the true scores.
_EXACT_FOR_RESEARCH = (
    Disclosure.ROW_COUNT,
    Disclosure.LEVELS,
    Disclosure.INERTIA,
    Disclosure.CLUSTER_SIZES,
    Disclosure.CLASSES,
)


@dataclass(frozen=True)
class Permissions:
    """Permissions say which disclosures a site allows in one run. No row has a say in them.

    The gate, `join`'s screen and the report all ask this class, as `disclosure in permissions`.
    """

    settings: Settings
    min_cluster_size: int  # the site's minimum size, or the run's if that is higher
    agrees_to_profile: bool
    has_column_names: bool
    is_real: bool  # false for a simulated site
    # The class of the mixture that the strategy fits, as the site's own copy of it has that.
    mixture_class: type[MixtureModel] | None = None

    def __contains__(self, disclosure: Disclosure) -> bool:
        return disclosure in self.allowed_disclosures

    @cached_property
    def allowed_disclosures(self) -> Disclosures:
        """Return all that may leave the site."""
        is_allowed = self._rules_without_noise()
        if self.settings.epsilon:
            exact = _EXACT_FOR_RESEARCH if self.is_for_research else ()
            is_allowed = {disclosure: is_allowed[disclosure] for disclosure in exact}
            is_allowed[Disclosure.MASKED_GREETING] = True
            is_allowed[Disclosure.NOISY_TOTALS] = True
            is_allowed[Disclosure.NOISY_PROFILE] = bool(self.max_profiled_clusters)
        return frozenset(disclosure for disclosure in is_allowed if is_allowed[disclosure])

    @property
    def is_for_research(self) -> bool:
        """Return whether the site's noise may follow from the seed. A real site's never may."""
        return not self.is_real and self.settings.noise == "auto"

    @property
    def max_profiled_clusters(self) -> int:
        """Return the most clusters that the site will profile, or 0 if it gives no profile."""
        return self.settings.max_profiled_cells if self.agrees_to_profile else 0

    @property
    def profiles_clustered(self) -> bool:
        """Return whether a profile includes the clustered columns."""
        return self.settings.profiles_clustered_columns(self.has_column_names)

    @property
    def uses_labels(self) -> bool:
        """Return whether the label goes into the scores and the profile."""
        return self.settings.score != "inertia"

    @cached_property
    def model_kinds(self) -> frozenset[str]:
        """Return each `ClusterModel.kind` of trial model for which the site gives its sums."""
        run = self.settings
        kinds = {"sum", run.aggregator}
        if self.mixture_class:
            kinds.update(self.mixture_class.allowed_kinds(run.covariance))
        return frozenset(kinds)

    def _rules_without_noise(self) -> dict[Disclosure, bool]:
        """Return, for each exact disclosure, whether the run's settings call for it."""
        run = self.settings
        is_mixture = self.mixture_class is not None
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
