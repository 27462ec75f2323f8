"""Where zero lies, and what the unit is, must not matter to a sum model."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from fedkr.settings import CODECS
from simulations import simulate

RNG = np.random.default_rng(0)
X = RNG.integers([2, 3], size=(240, 2)) * [8.0, 6.0] + 0.2 * RNG.normal(size=(240, 2))
DEEP = {"hidden": "8", "latent": 2, "pretrain_rounds": 1}


@cache
def last_round(strategy, sets, codec, shift=(0, 0), scale=1.0, **more):
    options = {"strategy": strategy, "sets": sets, "codec": codec, "start_clients": 2}
    return simulate(np.split((X + shift) * scale, 3), rounds=3, **options, **more).iloc[-1]


def inertia(*run):
    return last_round(*run).inertia


OFFSETS = st.tuples(st.sampled_from([-1, 0, 1]), st.floats(0, 12)).map(lambda p: p[0] * 10 ** p[1])


@pytest.mark.sampled(2)
@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("sets", ["6", "2x3"])
@pytest.mark.parametrize("strategy", ["exact", "fkm", "kfed"])
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(shift=(-1.7e12, 300), power=-20)
@example(shift=(0, 4.2e9), power=85)
@given(shift=st.tuples(OFFSETS, OFFSETS), power=st.floats(-30, 30))
def test_a_shift_leaves_the_inertia_and_a_scale_scales_it(strategy, sets, codec, shift, power):
    moved = inertia(strategy, sets, codec, shift, 10.0**power) / 100.0**power
    assert moved == pytest.approx(inertia(strategy, sets, codec), rel=0.02)


@pytest.mark.sampled(2)
@pytest.mark.notes("No rows fall in")
@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("strategy", ["dkm", "idec"])
@pytest.mark.parametrize(("align_rounds", "loss"), [(0, "inertia"), (1, "reconstruction")])
def test_so_for_the_deep_strategies(strategy, codec, align_rounds, loss):
    """The last bit of a latent row can decide which cell a cluster is aligned with.

    That moves the inertia by up to 6%, so alignment is judged by its other loss.
    """
    pytest.importorskip("torch")
    deep = DEEP | {"align_rounds": align_rounds}
    moved = last_round(strategy, "2x3", codec, (0, 4.2e9), 1e6, **deep)[loss] / 1e12
    assert moved == pytest.approx(last_round(strategy, "2x3", codec, **deep)[loss], rel=0.02)
