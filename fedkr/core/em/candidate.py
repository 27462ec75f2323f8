"""What the search needs of a model: to place rows, to sum them up, and to step from the total."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fedkr.core.model import Array, Codes, Model

Sums = dict[str, Array]
Shapes = dict[str, tuple[int, ...]]
GRAINS = -200, 200  # the powers of 2 that a grain can be


class Placed(NamedTuple):
    """Rows under a model."""

    codes: Codes
    losses: Array  # each row's; lower is better
    expected: Array  # rows × features: the centre that the model gives each row
    memberships: Array | None = None  # rows × clusters, where they are soft


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    """A model among those that are tried. Rows are scaled, with NaN for a gap.

    Its sums have, for each protocentroid, the `rows`, and in each column how many values are
    `known` and the `sums` of their residuals.
    """

    model: Model
    origins: Array  # for each feature, the column whose level it is, or -1 for a number
    offsets: bool = field(default=False, kw_only=True)  # whether each site may have one
    resample: int = field(default=0, kw_only=True)  # of the rows; 0 for the rows as they are
    grain: float = field(default=0.0, kw_only=True)  # the step that its centres are rounded to
    whole: ClassVar[tuple[str, ...]] = ()  # the sums that count rows
    holds_sizes: ClassVar[bool] = False  # whether the model itself tells its clusters' rows

    @property
    def numeric(self) -> Array:
        return self.origins < 0

    @property
    def kind(self) -> str:
        """Candidates of one kind have the same sums, and so can go to the sites together."""
        return "product" if self.model.multiplies else "sum"

    def arrays(self) -> dict[str, Array]:
        """What it has besides its protocentroids."""
        return {"offsets": np.ones(1, int)} if self.offsets else {}

    def rounded(self, grain: float) -> Self:
        """To steps of at most `grain`, which take fewer bytes, where that does it no harm."""
        return self

    def share_cost(self, rows: Array) -> float:
        """The part of the deviance that the model's own shares put on clusters of these sizes."""
        return 0.0

    def inertia(self, total: Sums) -> float | None:
        """The rows' inertia, if that is its loss."""
        return None

    def is_sound(self, total: Sums) -> bool:
        """False if its loss is low for a bad reason."""
        return True

    @abstractmethod
    def place(self, x: Array) -> Placed: ...

    @abstractmethod
    def sums(self, x: Array, placed: Placed, weights: Array, floor: int) -> Sums:
        """No entry but a count is made from fewer rows than the `floor`."""

    @abstractmethod
    def stepped(self, total: Sums) -> Self: ...

    @abstractmethod
    def restated(self, total: Sums, move: Array) -> Sums:
        """The sums for a step that change when the protocentroids `move`, and no row's cluster."""

    @abstractmethod
    def deviance(self, loss: float, values: float) -> float:
        """Minus twice the log-likelihood of so many known `values`, up to a constant."""

    @abstractmethod
    def bic(self, total: Sums) -> float:
        """The Bayesian information criterion. Lower is better."""

    @abstractmethod
    def split(self, total: Sums, line: int, rng: np.random.Generator) -> Self:
        """With that protocentroid as two, of which the new one comes last in its set."""

    @abstractmethod
    def merged(self, total: Sums, kept: int, freed: int) -> Self:
        """With two protocentroids of a set as one."""

    @abstractmethod
    def merge_costs(self, total: Sums) -> Array:
        """For each two protocentroids, a guess at what merging them would lose."""

    def split_gains(self, total: Sums) -> Array:
        """For each protocentroid, a guess at what splitting it would gain."""
        return total["rows"]


def quotients(sums: Array, counts: Array) -> Array:
    """Zero where nothing was counted."""
    return np.divide(sums, counts, out=np.zeros(np.shape(sums)), where=counts > 1e-9)


def ward_factors(rows: Array) -> Array:
    """What the squared distance between each two groups' means weighs if they are merged."""
    return quotients(np.outer(rows, rows), np.add.outer(rows, rows))
