import tomllib
from pathlib import Path

import pytest

from fedkr import FedkrError
from fedkr.settings import Settings
from fedkr.settings.deep import DeepDefaults
from simulations.engines.superlink import COMPONENTS


def test_settings_survive_flowers_run_config():
    settings = Settings(sets=(3, 4), clients=7, out="there", tol=1)
    assert (settings.sets, settings.tol) == ("3x4", 1.0)
    assert Settings.from_config(settings.to_config()) == settings
    assert Settings.from_config({"sets": 20, "clients": "", "other": 1}) == Settings(sets="20")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounds": 0}, "--rounds is 0, but must be from 1"),
        ({"rounds": 2.5}, "whole number"),
        ({"clients": True}, "whole number"),
        ({"quorum": float("nan")}, "--quorum is nan"),
        ({"strategy": "best"}, "Choose from exact"),
        ({"round": 3}, "Did you mean rounds"),
        ({"resume": True}, "needs --out"),
        ({"device": "tpu"}, "Choose from cpu"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(FedkrError, match=message):
        Settings.make(**options)


def test_the_flower_app_declares_every_option():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    app = project["tool"]["flwr"]["app"]
    by_strategy = {name.replace("_", "-"): "" for name in DeepDefaults._fields}
    assert (app["config"], app["components"]) == (Settings().to_config() | by_strategy, COMPONENTS)
