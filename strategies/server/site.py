"""TODO37"""

from dataclasses import dataclass, field

from fedkr.core.model import Array
from fedkr.protocol.handshake import Hello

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
    """What the server knows of one site."""

    name: str
    node: int
    hello: Hello
    classes: Array | None  # the federation's number for each of its labels
    has_setup: bool = False  # it has the setup
    answered_rounds: list[int] = field(default_factory=list)  # the rounds whose model it took
    has_last_model: bool = False  # it still holds the model of the last of those
    bytes_up: int = 0
    inertia: float | None = None

    @property
    def rows(self) -> int:
        return self.hello.rows

    @property
    def has_rows(self) -> bool:
        """To train on, or held out."""
        return bool(self.rows or self.hello.held_out)

    @property
    def can_send(self) -> bool:
        """Whether it has the rows for even one vector."""
        return self.rows >= self.hello.min_cluster_size

    def has_model_of_round(self, round: int | None) -> bool:
        """Whether it still has that round's model."""
        return self.has_last_model and self.answered_rounds[-1] == round
