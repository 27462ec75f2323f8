"""A release under --epsilon: a bounded query, with its price. A real site then answers no other."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.privacy.mechanism import LEAST_RHO, Mechanism, Statistic
from fedkr.privacy.ring import Values
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import Field, Shape, Total, on_grid
from fedkr.queries.disclosure import Disclosure, Disclosures, only
from fedkr.queries.persons import PersonClips
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection


@dataclass(frozen=True, eq=False)
class CappedInertia(Total):
    """The inertia, in which no row counts for more than `cap`."""

    protections = (Protection.NOISY,)
    cap: float

    def fields(self, shape: Shape) -> list[Field]:
        shape.require_model()
        return [Field("inertia", bound=self.cap, weight=0.02)]

    def measure(self, site: AskedSite) -> Values:
        return {"inertia": on_grid(site.distances / self.cap).sum() * self.cap}


@dataclass(frozen=True, eq=False)
class Private(Total):
    """Its fields are those of `query` and `inertia`, in the whole units that get the noise."""

    protections = ()  # the gate takes it apart, and no release can hold another
    query: Total
    rho: float  # what it costs
    most_rows: int  # which sets the fields' widths
    number: int  # among the run's releases; a simulation's noise follows from it
    inertia: CappedInertia | None = None  # with a round's query
    person_rows: float = 1.0  # under --person, these two are as `PersonClips` has them
    multiples: Array | None = None

    @property
    def person(self) -> PersonClips | None:
        return None if self.multiples is None else PersonClips(self.person_rows, self.multiples)

    def checked(self) -> Self:
        if self.person:
            self.person.check()
        return self

    def for_persons(self, clips: PersonClips | None) -> Self:
        return (
            replace(self, person_rows=clips.most_rows, multiples=clips.multiples) if clips else self
        )

    @property
    def parts(self) -> list[Total]:
        return [self.query, self.inertia] if self.inertia else [self.query]

    @property
    def name(self) -> str:
        return self.query.name

    @property
    def discloses(self) -> Disclosures:
        """Noise covers all that its query discloses, but a profile needs consent all the same."""
        if Disclosure.PROFILE in self.query.discloses:
            return only(Disclosure.NOISY_TOTALS, Disclosure.NOISY_PROFILE)
        return only(Disclosure.NOISY_TOTALS)

    @property
    def projects(self) -> bool:
        return self.query.projects

    def check(self, site: AskedSite) -> None:
        if (self.person is not None) != bool(site.permits.run.person):
            raise BadMessage("it does not protect the unit that the run names")
        self.query.check(site)

    def bounded_fields(self, shape: Shape) -> list[Field]:
        """As the parts declare them, with the bounds of a row or of a person."""
        by_row = [field for part in self.parts for field in released(part, shape)]
        return self.person.fields(by_row, self.query.cancels) if self.person else by_row

    def mechanism(self, shape: Shape) -> Mechanism:
        statistics = [
            Statistic(f.name, f.size, f.bound, f.weight) for f in self.bounded_fields(shape)
        ]
        mechanism = Mechanism(statistics, self.rho, shape.sites, shape.colluding)
        if not 0 < len(mechanism.parts) == len(statistics):
            raise BadMessage("it asks for no field, or for one twice")
        for part in mechanism.parts.values():
            if part.rho < LEAST_RHO or not 1e-280 < part.statistic.sensitivity < math.inf:
                raise BadMessage("its budget or its clip is too small")
            if part.statistic.size > MAX_LISTED_VALUES:
                raise BadMessage("it asks for too many values")
        return mechanism

    def fields(self, shape: Shape) -> list[Field]:
        mechanism = self.mechanism(shape)
        widths = mechanism.widths(self.most_rows)
        return [Field(n, (p.statistic.size,), width=widths[n]) for n, p in mechanism.parts.items()]

    def before_noise(self, site: AskedSite, shape: Shape) -> Values:
        with np.errstate(all="ignore"):
            if self.person is None:
                return self.measure(site)
            fields = iter(self.bounded_fields(shape))
            parts = [(own, [next(fields) for _ in released(own, shape)]) for own in self.parts]
            return self.person.measure(site, parts)

    def measure(self, site: AskedSite) -> Values:
        """Row by row."""
        with np.errstate(all="ignore"):
            return {name: own for part in self.parts for name, own in part.measure(site).items()}


def released(query: Total, shape: Shape) -> list[Field]:
    """Its fields that get a share of the budget."""
    return [field for field in query.fields(shape) if field.weight]
