"""A release under --epsilon: a bounded query, with its price. A real site then answers no other."""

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


@dataclass(frozen=True, eq=False)
class CappedInertia(Total):
    """The inertia, in which no row counts for more than `cap`."""

    protections = (Protection.NOISY,)
    cap: float

    def fields(self, shape: QueryContext) -> list[Field]:
        shape.require_model()
        return [Field("inertia", bound=self.cap, budget_weight=0.02)]

    def measure(self, site: QueriedSite) -> FieldValues:
        return {"inertia": truncate_to_grid(site.distances / self.cap).sum() * self.cap}


@dataclass(frozen=True, eq=False)
class Private(Total):
    """Its fields are those of `query` and `inertia`, in the whole units that get the noise."""

    protections = ()  # the gate takes it apart, and no release can hold another
    query: Total
    rho: float  # what it costs
    max_rows: int  # which sets the fields' widths
    release_number: int  # among the run's releases; a simulation's noise follows from it
    inertia: CappedInertia | None = None  # with a round's query
    max_person_rows: float = 1.0  # under --person, these two are as `PersonClips` has them
    person_bound_factors: Array | None = None

    @property
    def person_clips(self) -> PersonClips | None:
        return (
            None
            if self.person_bound_factors is None
            else PersonClips(self.max_person_rows, self.person_bound_factors)
        )

    def validate(self) -> Self:
        if self.person_clips:
            self.person_clips.check()
        return self

    def with_person_clips(self, clips: PersonClips | None) -> Self:
        return (
            replace(self, max_person_rows=clips.max_rows, person_bound_factors=clips.bound_factors)
            if clips
            else self
        )

    @property
    def subqueries(self) -> list[Total]:
        return [self.query, self.inertia] if self.inertia else [self.query]

    @property
    def name(self) -> str:
        return self.query.name

    @property
    def discloses(self) -> Disclosures:
        """Noise covers all that its query discloses, but a profile needs consent all the same."""
        if Disclosure.PROFILE in self.query.discloses:
            return disclosure_set(Disclosure.NOISY_TOTALS, Disclosure.NOISY_PROFILE)
        return disclosure_set(Disclosure.NOISY_TOTALS)

    @property
    def supports_projection(self) -> bool:
        return self.query.supports_projection

    def check(self, site: QueriedSite) -> None:
        if (self.person_clips is not None) != bool(site.permissions.settings.person):
            raise BadMessage("it does not protect the unit that the run names")
        self.query.check(site)

    def bounded_fields(self, shape: QueryContext) -> list[Field]:
        """As the parts declare them, with the bounds of a row or of a person."""
        by_row = [field for part in self.subqueries for field in released_fields(part, shape)]
        return (
            self.person_clips.fields(by_row, self.query.parts_cancel)
            if self.person_clips
            else by_row
        )

    def mechanism(self, shape: QueryContext) -> GaussianMechanism:
        statistics = [
            BoundedStatistic(f.name, f.size, f.bound, f.budget_weight)
            for f in self.bounded_fields(shape)
        ]
        mechanism = GaussianMechanism(statistics, self.rho, shape.n_sites, shape.n_colluding)
        if not 0 < len(mechanism.calibrated) == len(statistics):
            raise BadMessage("it asks for no field, or for one twice")
        for part in mechanism.calibrated.values():
            if part.rho < MIN_RHO or not 1e-280 < part.statistic.sensitivity < math.inf:
                raise BadMessage("its budget or its clip is too small")
            if part.statistic.size > MAX_LISTED_VALUES:
                raise BadMessage("it asks for too many values")
        return mechanism

    def fields(self, shape: QueryContext) -> list[Field]:
        mechanism = self.mechanism(shape)
        widths = mechanism.widths(self.max_rows)
        return [
            Field(n, (p.statistic.size,), width=widths[n]) for n, p in mechanism.calibrated.items()
        ]

    def measure_clipped(self, site: QueriedSite, shape: QueryContext) -> FieldValues:
        with np.errstate(all="ignore"):
            if self.person_clips is None:
                return self.measure(site)
            fields = iter(self.bounded_fields(shape))
            parts = [
                (own, [next(fields) for _ in released_fields(own, shape)])
                for own in self.subqueries
            ]
            return self.person_clips.measure(site, parts)

    def measure(self, site: QueriedSite) -> FieldValues:
        """Row by row."""
        with np.errstate(all="ignore"):
            return {
                name: own for part in self.subqueries for name, own in part.measure(site).items()
            }


def released_fields(query: Total, shape: QueryContext) -> list[Field]:
    """Its fields that get a share of the budget."""
    return [field for field in query.fields(shape) if field.budget_weight]
