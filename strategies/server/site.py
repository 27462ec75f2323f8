"""Hold what the server knows of one site."""

from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.data.sites.agreement import site_column_indices
from fedkr.protocol.handshake import Hello
from fedkr.storage.schema import Schema

# The fields of a `Site` that a checkpoint holds, by their keys there.
CHECKPOINTED_SITE_FIELDS = {
    "prepared": "has_setup",
    "answered": "answered_rounds",
    "in_step": "has_last_model",
    "bytes_up": "bytes_up",
    "inertia": "inertia",
}


@dataclass(eq=False)
class Site:
    """A site is the server's record of one party: what it said of itself, and what it holds."""

    name: str  # that of its hello, with a number if another site has the same
    node: int  # Flower's id, which may change when the site restarts
    hello: Hello
    classes: Array | None  # the federation's number for each of its labels
    has_setup: bool = False  # it knows the agreed columns and scaling
    answered_rounds: list[int] = field(default_factory=list)  # the rounds whose model it took
    has_last_model: bool = False  # it still holds the model of the last of those
    bytes_up: int = 0  # of its replies, without what is only for scoring
    inertia: float | None = None  # the last that it reported in the open

    @property
    def n_rows(self) -> int:
        """Return its number of rows to train on. Under masks the server is told 0."""
        return self.hello.n_rows

    @property
    def has_rows(self) -> bool:
        """Say whether it has any rows, to train on or held out."""
        return bool(self.n_rows or self.hello.n_held_out)

    @property
    def can_send(self) -> bool:
        """Say whether it has the rows for even one vector."""
        return self.n_rows >= self.hello.min_cluster_size

    def has_model_of_round(self, round_number: int | None) -> bool:
        """Say whether it still holds that round's model."""
        return self.has_last_model and self.answered_rounds[-1] == round_number

    def forget_setup_and_model(self) -> None:
        """Assume that it holds neither, as after a restart, so that both are sent in full."""
        self.has_setup = False
        self.has_last_model = False

    def moments_in_agreed_order(self, agreed: Schema) -> Array:
        """Return the moments of its hello for the `agreed` columns, with shape (3, n_columns).

        A column that was blank at the site gets zeros.
        """
        assert self.hello.moments is not None
        if agreed.handwriting:
            return self.hello.moments
        columns = site_column_indices(self.hello.schema, agreed, self.name)
        with_blank_column = np.pad(self.hello.moments, ((0, 0), (0, 1)))
        return with_blank_column[:, columns]
