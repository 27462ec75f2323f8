"""Declare the deep strategies' options, and the defaults that they share with the estimators."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from fedkr.errors import FedkrError
from fedkr.limits import MAX_RANK_MULTIPLIER
from fedkr.options import Options
from fedkr.settings.declaring import deep_option


class DeepDefaults(NamedTuple):
    """A deep method has these defaults for its network and its training.

    Each field has the name of the option that it fills in.
    """

    hidden: tuple[int, ...]  # the widths of the encoder's hidden layers
    latent: int  # the width of its output
    batch_size: int
    pretrain_learning_rate: float
    learning_rate: float


# The widths are the paper's.
AUTOENCODER_DEFAULTS = DeepDefaults(
    hidden=(1024, 512, 256),
    latent=10,
    batch_size=128,
    pretrain_learning_rate=1e-3,
    learning_rate=1e-4,
)
NEIGHBOURS_DEFAULTS = DeepDefaults(
    hidden=(128, 64),
    latent=16,
    batch_size=256,
    pretrain_learning_rate=5e-3,
    learning_rate=2e-3,
)
DEEP_DEFAULTS_BY_STRATEGY = {
    "dkm": AUTOENCODER_DEFAULTS,
    "idec": AUTOENCODER_DEFAULTS,
    "neighbours": NEIGHBOURS_DEFAULTS,
}

# The protocentroids' learning rate, as a multiple of the weights'. It is as in the paper's code.
PROTOCENTROID_RATE = 10.0
# An estimator's training steps that pull each cluster to a cell of its own. More take longer.
ALIGN_STEPS = 400
# By default a client trains for an epoch a round, but for at least so many steps. With more, a
# small client passes over its rows more often, and its round takes longer.
MIN_LOCAL_STEPS = 16
# The most neighbours that a row may be given. Each takes memory and time.
MAX_NEIGHBOURS = 100


def _format_default(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _default_help(name: str) -> str:
    """Return the end of an option's help, which gives its default for each kind of method."""
    for_autoencoders = _format_default(getattr(AUTOENCODER_DEFAULTS, name))
    for_neighbours = _format_default(getattr(NEIGHBOURS_DEFAULTS, name))
    return f"(default: {for_autoencoders}, or for neighbours {for_neighbours})"


@dataclass(frozen=True, kw_only=True)
class DeepSettings(Options):
    """These options shape and train the network of the strategies dkm, idec and neighbours."""

    pretrain_rounds: int | None = deep_option(
        None, "how many of the rounds come before joint training (default: 70%)", kind=int, low=1
    )
    align_rounds: int | None = deep_option(
        None,
        "rounds that give each cluster a cell of its own (default: half of the others)",
        kind=int,
        low=0,
    )
    hidden: str = deep_option(
        None, f"the encoder's hidden widths {_default_help('hidden')}", kind=str
    )
    latent: int = deep_option(None, f"the latent size {_default_help('latent')}", kind=int, low=1)
    factors: int | None = deep_option(
        None,
        "Hadamard factors a layer, or 0 for dense (default: 2 with several sets, else 0)",
        kind=int,
        low=0,
        high=8,
    )
    rank_multiplier: int = deep_option(1, "widens each factor", low=1, high=MAX_RANK_MULTIPLIER)
    dense_outer: bool = deep_option(
        False, "leave the first and last layers dense, as the paper does"
    )
    freeze_encoder: bool = deep_option(False, "after pretraining, send only protocentroids")
    n_neighbours: int | None = deep_option(
        None,
        "neighbours: how many a row has (default: 2 to 10, by the client's rows for each cell)",
        kind=int,
        low=1,
        high=MAX_NEIGHBOURS,
    )
    batch_size: int = deep_option(
        None, f"rows a step {_default_help('batch_size')}", kind=int, low=1
    )
    local_steps: int | None = deep_option(
        None,
        f"a client's steps a round (default: an epoch, and at least {MIN_LOCAL_STEPS})",
        kind=int,
        low=1,
    )
    pretrain_learning_rate: float = deep_option(
        None,
        f"Adam's rate in pretraining and alignment {_default_help('pretrain_learning_rate')}",
        kind=float,
        low=0,
    )
    learning_rate: float = deep_option(
        None, f"Adam's rate in joint training {_default_help('learning_rate')}", kind=float, low=0
    )
    protocentroid_rate: float = deep_option(
        PROTOCENTROID_RATE, "the protocentroids learn at this times the weights' rate", low=0
    )

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        """Parse --hidden into the widths of the encoder's hidden layers."""
        words = re.split(r"\s*[,x-]\s*", self.hidden.strip())
        if not all(word.isdecimal() for word in words):
            raise FedkrError(f"--hidden is {self.hidden!r}. Give widths such as 256,64.")
        return tuple(map(int, words))

    def learning_rate_in(self, phase: str) -> float:
        """Return Adam's rate in a phase of training. Alignment has the rate of pretraining."""
        return self.pretrain_learning_rate if phase in ("pretrain", "align") else self.learning_rate

    def _fill_in_defaults(self, defaults: DeepDefaults) -> None:
        """Give a method's defaults to the options that were not given."""
        values = defaults._asdict()
        values["hidden"] = _format_default(defaults.hidden)
        for name, value in values.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
