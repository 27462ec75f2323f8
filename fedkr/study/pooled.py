"""Asking a study's questions of rows on this machine, as `fedkr fit` does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from fedkr.core.em.sample import Sample
from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.data.table import Table
from fedkr.data.variables import Variable, clustered_variables, described_names, further_variables
from fedkr.errors import note
from fedkr.privacy.keys import KEY_BYTES
from fedkr.privacy.resamples import resampler
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.handshake import Setup
from fedkr.queries.base import Holdings, Total
from fedkr.queries.models import Ask
from fedkr.randomness import stream
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema


@dataclass
class OwnRows:
    """One site's share of a pooled table, with what a study's queries read of `Holdings`."""

    table: Table
    features: Array
    schema: Schema
    scaling: Scaling
    settings: ModelSettings
    received: Arrays = field(default_factory=dict)

    round, floor = 0, 1  # nothing leaves this machine

    def __post_init__(self) -> None:
        self.origins, self.setup = self.schema.level_origins, Setup(self.scaling)
        self.observed = self.scaling.applied(self.features)
        filled = self.features if self.settings.keeps_gaps else self.scaling.filled(self.features)
        x = self.observed if filled is self.features else self.scaling.applied(filled)
        self.sample = Sample(x, self.settings.site_effects)
        secret = stream(self.settings.seed, "resamples", self.table.name).bytes(KEY_BYTES)
        self._resampler = resampler(self.sample, secret)

    def resample(self, number: int) -> Sample:
        return self._resampler(number) if number else self.sample

    @cached_property
    def clustered_variables(self) -> list[Variable]:
        return clustered_variables(self.table, self.schema)

    @cached_property
    def further_variables(self) -> list[Variable]:
        return further_variables(self.table, described_names(self.settings), True)

    def tell_user(self, remark: str) -> None:
        note(f"{self.table.name}: {remark}")


def asking(make_sites: Callable[[], Sequence[OwnRows]]) -> Ask:
    """The sites are made at the first question, if any comes, since they copy the rows."""
    sites: Sequence[OwnRows] = []

    def ask(query: Total, arrays: Arrays) -> Values:
        nonlocal sites
        sites, parts = sites or make_sites(), []
        for site in sites:
            site.received = arrays
            parts.append(query.measure(cast(Holdings, site)))
        return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}

    return ask
