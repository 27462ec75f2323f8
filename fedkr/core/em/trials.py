"""Finding a first model by trial, from totals. It is the same for pooled rows and for sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedkr.core.em.k_means import Columns, by_bic, first_models
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.search import Ask, Search, Tried, search_width
from fedkr.core.model import Model
from fedkr.core.statistics import pair_count
from fedkr.limits import Sizes

_AUTO_CLUSTERS = 6  # for which to plan the width of a search that has yet to find their number


class Found(NamedTuple):
    """What the trials end with."""

    each: list[Tried]  # the best model of each size that was asked for, or the one by BIC
    by_bic: Sequence[Tried] = ()  # where the BIC chose: every size that was tried, the best first


@dataclass(frozen=True)
class Trials:
    """A source of totals, and the sizes to fit to them. Without `shapes`, the BIC chooses one.

    `usual_start` fits each size to rows whose gaps hold the mean. Its argument says whether each
    site's rows are first centred.
    """

    ask: Ask
    columns: Columns
    rows: int
    shapes: Sequence[Sizes]
    usual_start: Callable[[bool], list[Model]]
    site_effects: bool
    new_rng: Callable[[], np.random.Generator]
    searches: bool = True  # whether several candidates go side by side
    final: Search | None = None  # on all the rows, where `ask` sees a sample of them

    @property
    def clusters(self) -> int:
        """The protocentroids of the largest size."""
        return sum(self.shapes[-1]) if self.shapes else _AUTO_CLUSTERS

    def search(self, values_a_cluster: int) -> Search:
        """A search that is as wide as is cheap, where a cluster's sums have so many values."""
        width = search_width(self.clusters * values_a_cluster) if self.searches else 1
        values = self.columns.counts.sum()
        thrifty = len(self.shapes) > 1
        return Search(self.ask, width, self.rows, values, self.new_rng(), thrifty=thrifty)

    def k_means(self, insist_on_offsets: bool = False) -> Found:
        """The best k-means models."""
        columns = self.columns
        pairs = pair_count(self.shapes[-1]) if self.shapes else 0
        search = self.search(len(columns.means) * (2 + pairs // self.clusters))
        if not self.shapes:
            one_cluster = KnownMeans(Model.of([columns.means[None]]), columns.origins)
            tried = by_bic(search, one_cluster, self.site_effects)
            return Found(self.finished(tried[:1]), tried)
        each = first_models(search, columns, self.usual_start, self.site_effects, insist_on_offsets)
        return Found(self.finished(search.exact(each)))

    def finished(self, each: list[Tried]) -> list[Tried]:
        """The models, fitted to all the rows."""
        return self.final.finished(each) if self.final else each
