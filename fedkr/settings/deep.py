"""The options of the deep strategies, and the defaults that they share with the estimators."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from fedkr.errors import FedkrError
from fedkr.limits import MAX_RANK_MULTIPLIER
from fedkr.options import Options
from fedkr.settings.declaring import deep_option


class DeepDefaults(NamedTuple):
    hidden: tuple[int, ...]
    latent: int
    batch_size: int
    pretrain_learning_rate: float
    learning_rate: float


AUTOENCODER_DEFAULTS = DeepDefaults((1024, 512, 256), 10, 128, 1e-3, 1e-4)
NEIGHBOURS_DEFAULTS = DeepDefaults((128, 64), 16, 256, 5e-3, 2e-3)
DEEP_DEFAULTS_BY_STRATEGY = {
    "dkm": AUTOENCODER_DEFAULTS,
    "idec": AUTOENCODER_DEFAULTS,
    "neighbours": NEIGHBOURS_DEFAULTS,
}
PROTOCENTROID_RATE = 10.0  # as in the paper's code
ALIGN_STEPS, MIN_LOCAL_STEPS, MAX_NEIGHBOURS = 400, 16, 100


def _usual(name: str) -> str:
    first, second = (
        ",".join(map(str, value)) if isinstance(value, tuple) else value
        for value in (getattr(AUTOENCODER_DEFAULTS, name), getattr(NEIGHBOURS_DEFAULTS, name))
    )
    return f"(default: {first}, or for neighbours {second})"


@dataclass(frozen=True, kw_only=True)
class DeepSettings(Options):
    """For the strategies dkm, idec and neighbours."""

    pretrain_rounds: int | None = deep_option(
        None, "how many of the rounds come before joint training (default: 70%)", kind=int, low=1
    )
    align_rounds: int | None = deep_option(
        None,
        "rounds that give each cluster a cell of its own (default: half of the others)",
        kind=int,
        low=0,
    )
    hidden: str = deep_option(None, f"the encoder's hidden widths {_usual('hidden')}", kind=str)
    latent: int = deep_option(None, f"the latent size {_usual('latent')}", kind=int, low=1)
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
    batch_size: int = deep_option(None, f"rows a step {_usual('batch_size')}", kind=int, low=1)
    local_steps: int | None = deep_option(
        None,
        f"a client's steps a round (default: an epoch, and at least {MIN_LOCAL_STEPS})",
        kind=int,
        low=1,
    )
    pretrain_learning_rate: float = deep_option(
        None,
        f"Adam's rate in pretraining and alignment {_usual('pretrain_learning_rate')}",
        kind=float,
        low=0,
    )
    learning_rate: float = deep_option(
        None, f"Adam's rate in joint training {_usual('learning_rate')}", kind=float, low=0
    )
    protocentroid_rate: float = deep_option(
        PROTOCENTROID_RATE, "the protocentroids learn at this times the weights' rate", low=0
    )

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        words = re.split(r"\s*[,x-]\s*", self.hidden.strip())
        if not all(word.isdecimal() for word in words):
            raise FedkrError(f"--hidden is {self.hidden!r}. Give widths such as 256,64.")
        return tuple(map(int, words))

    def learning_rate_in(self, phase: str) -> float:
        return self.pretrain_learning_rate if phase in ("pretrain", "align") else self.learning_rate

    def _fill_in_defaults(self, recipe: DeepDefaults) -> None:
        """Fill in the options that were not given."""
        usual = recipe._asdict() | {"hidden": ",".join(map(str, recipe.hidden))}
        for name, value in usual.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
