"""Damping a step that lacks a site for good, where no part of that site can stand in."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import quotients
from fedkr.core.model import Array, Model
from fedkr.errors import listing, note


@dataclass
class Anchor:
    """The last model that was made from all the sites, and each of its protocentroids' rows.

    A protocentroid then goes only as far from it as the share of those rows that are still there.
    So a cluster of the lost site alone stays, and one that the site had no part in steps freely.
    """

    vectors: Array | None = None
    rows: Array | None = None

    def after_step(self, stepped: Model, rows: Array | None, lacks_sites: bool) -> Model:
        """Hold back a step that lacks sites, or else remember it.

        `rows` are each protocentroid's in the step. Without them, the earlier ones still serve.
        """
        if lacks_sites:
            return self._damped(stepped, rows)
        self.vectors = stepped.vectors
        if rows is not None:
            self.rows = rows
        return stepped

    def _damped(self, stepped: Model, rows: Array | None) -> Model:
        if self.vectors is None or self.rows is None or rows is None:
            return stepped
        lost = np.clip(quotients(self.rows - rows, self.rows), 0, 1)[:, None]
        return stepped.replace(stepped.vectors + lost * (self.vectors - stepped.vectors))


def remark_on_lost_sites(names: list[str]) -> None:
    """Tell the user that nothing stands in for these sites."""
    note(
        f"The model now steps without {listing(names)}, which gave no answer, so it may fit the "
        "rows there badly, or lose clusters that are only there."
    )
