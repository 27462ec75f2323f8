"""Wrap a bounded query with its cost, as one release under --epsilon.

In such a run, a real site answers nothing but these releases.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.privacy.masked_integers import FieldValues
from fedkr.privacy.mechanism import MIN_RHO, BoundedStatistic, GaussianMechanism
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import Field, QueryContext, Total, truncate_to_grid
from fedkr.queries.disclosure import Disclosure, Disclosures, disclosure_set
from fedkr.queries.person_clipping import PersonClips
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

# The inertia's budget, beside the 1 of a round's sums. More makes it exact, and the sums noisier.
_INERTIA_BUDGET_WEIGHT = 0.02
# A site refuses a sensitivity so near the smallest floats.
_MIN_SENSITIVITY = 1e-280


@dataclass(frozen=True, eq=False)
class CappedInertia(Total):
    """Ask for the inertia, with no row counting for more than `cap`."""

    protections = (Protection.NOISY,)

    cap: float  # a squared distance, in scaled units

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare one number, to which a row adds at most `cap`."""
        context.require_model()
        return [Field("inertia", bound=self.cap, budget_weight=_INERTIA_BUDGET_WEIGHT)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Sum the rows' squared distances, each capped and cut to the grid."""
        shares_of_cap = truncate_to_grid(site.distances / self.cap)
        return {"inertia": shares_of_cap.sum() * self.cap}


@dataclass(frozen=True, eq=False)
class Private(Total):
    """Ask for one noisy total of a bounded `query`, at a cost of `rho`.

    Its fields are those of `query` and `inertia`, in the whole units that get the noise. A site
    books `rho`, calls `measure_clipped`, and adds the noise of `mechanism` to the result.
    """

    protections = ()  # the gate takes it apart, and no release can hold another

    query: Total
    rho: float  # what it costs of the privacy budget
    max_rows: int  # a bound on all the sites' rows, which sets the fields' widths
    release_number: int  # among the run's releases; a simulation's noise follows from it
    inertia: CappedInertia | None = None  # it goes with a round's query

    # Under --person, these two are the fields of `PersonClips`.
    max_person_rows: float = 1.0
    person_bound_factors: Array | None = None

    @property
    def person_clips(self) -> PersonClips | None:
        """Return the clips for a person, or None if the release protects rows."""
        if self.person_bound_factors is None:
            return None
        return PersonClips(self.max_person_rows, self.person_bound_factors)

    def validate(self) -> Self:
        """Raise BadMessage for a received release whose clips for a person make no sense."""
        if self.person_clips:
            self.person_clips.check()
        return self

    def with_person_clips(self, clips: PersonClips | None) -> Self:
        """Return the release with these clips for a person, or as it is if there are none."""
        if clips is None:
            return self
        return replace(
            self, max_person_rows=clips.max_rows, person_bound_factors=clips.bound_factors
        )

    @property
    def subqueries(self) -> list[Total]:
        """Return the queries that share the release's budget."""
        return [self.query, self.inertia] if self.inertia else [self.query]

    @property
    def name(self) -> str:
        """Return the name of the wrapped query, for a site's log."""
        return self.query.name

    @property
    def discloses(self) -> Disclosures:
        """Return noisy totals, which cover all that the wrapped query discloses.

        A profile needs the site's consent all the same.
        """
        if Disclosure.PROFILE in self.query.discloses:
            return disclosure_set(Disclosure.NOISY_TOTALS, Disclosure.NOISY_PROFILE)
        return disclosure_set(Disclosure.NOISY_TOTALS)

    @property
    def supports_projection(self) -> bool:
        """Return whether the wrapped query makes sense of projected rows."""
        return self.query.supports_projection

    def check(self, site: QueriedSite) -> None:
        """Require clips for a person exactly under --person, and then check the wrapped query."""
        protects_persons = self.person_clips is not None
        if protects_persons != bool(site.permissions.settings.person):
            raise BadMessage("it does not protect the unit that the run names")
        self.query.check(site)

    def bounded_fields(self, context: QueryContext) -> list[Field]:
        """List the subqueries' released fields, with the bounds of a row or of a person."""
        row_fields = []
        for subquery in self.subqueries:
            row_fields += released_fields(subquery, context)
        if self.person_clips:
            return self.person_clips.fields(row_fields, with_lengths=self.query.parts_cancel)
        return row_fields

    def mechanism(self, context: QueryContext) -> GaussianMechanism:
        """Calibrate the noise to the fields' bounds and `rho`, or raise BadMessage."""
        statistics = [
            BoundedStatistic(field.name, field.size, field.bound, field.budget_weight)
            for field in self.bounded_fields(context)
        ]
        mechanism = GaussianMechanism(statistics, self.rho, context.n_sites, context.n_colluding)

        if not 0 < len(mechanism.calibrated) == len(statistics):
            raise BadMessage("it asks for no field, or for one twice")
        for calibrated in mechanism.calibrated.values():
            statistic = calibrated.statistic
            if calibrated.rho < MIN_RHO or not _MIN_SENSITIVITY < statistic.sensitivity < math.inf:
                raise BadMessage("its budget or its clip is too small")
            if statistic.size > MAX_LISTED_VALUES:
                raise BadMessage("it asks for too many values")
        return mechanism

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the noisy fields, as flat arrays of whole numbers."""
        mechanism = self.mechanism(context)
        widths = mechanism.widths(self.max_rows)
        return [
            Field(name, (calibrated.statistic.size,), width=widths[name])
            for name, calibrated in mechanism.calibrated.items()
        ]

    def measure_clipped(self, site: QueriedSite, context: QueryContext) -> FieldValues:
        """Compute the site's part before noise, clipped by row or by person as the release says."""
        with np.errstate(all="ignore"):
            if self.person_clips is None:
                return self.measure(site)

            # Hand each subquery its own run of the fields, which now have a person's bounds.
            remaining_fields = iter(self.bounded_fields(context))
            queries = []
            for subquery in self.subqueries:
                fields = [next(remaining_fields) for _ in released_fields(subquery, context)]
                queries.append((subquery, fields))
            return self.person_clips.measure(site, queries)

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the subqueries' parts before noise, with each row bounded by itself."""
        values: FieldValues = {}
        with np.errstate(all="ignore"):
            for subquery in self.subqueries:
                values |= subquery.measure(site)
        return values


def released_fields(query: Total, context: QueryContext) -> list[Field]:
    """List the query's fields that get a share of the budget. The others never leave a site."""
    return [field for field in query.fields(context) if field.budget_weight]
