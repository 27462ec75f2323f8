"""What a site is told of a run, and which changes it accepts."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

from fedkr import __version__, registry
from fedkr.errors import FedkrError, format_list
from fedkr.options import Config
from fedkr.protocol.body import PROTOCOL_VERSION
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings

JOIN_PATH, STAGE_PATH, TRIP_PATH, MODEL_PATH, DONE_PATH = (
    f"/v1/fedkr/{name}" for name in ("join", "stage", "trip", "model", "done")
)
_SERVERS_OWN = (
    *("out", "resume", "overwrite", "clients", "auto-rounds", "tol", "n-init"),
    *("timeout", "connect-timeout", "quorum"),
)
# Of the profile, a site gives what its invite has, and no more: see `allows_profile`.
_FREE = (
    *("budget", "aggregator", "rounds", "codec", "moves", "start-clients", "device"),
    *("init", "public-init", "profile"),
)


def run_terms(settings: Settings) -> Config:
    """Those that differ from the defaults, without any path of the server's."""
    strategy = settings.strategy
    if strategy not in registry.STRATEGY_NAMES:
        strategy = f"plug-in:{settings.strategy_name}"
    paths = {"bounds": settings.bounds and "given", "init": settings.init and "given"}
    told = replace(settings, strategy=strategy).to_config() | {k: v or "" for k, v in paths.items()}
    # Some defaults depend on the strategy, which is therefore always told unless it is the default.
    usual = Settings(strategy=strategy).to_config() | {"strategy": Settings.strategy}
    return {k: v for k, v in told.items() if v != usual[k] and k not in _SERVERS_OWN}


def versions() -> dict[str, str]:
    """Patch releases work together."""
    releases = {"fedkr": __version__, "Flower": version("flwr")}
    minor = {name: ".".join(release.split(".")[:2]) for name, release in releases.items()}
    return minor | {"protocol": str(PROTOCOL_VERSION)}


def describe_version_mismatch(site: Any) -> str:
    """Empty if a site with these versions can work with this server."""
    own, theirs = versions(), site if isinstance(site, dict) else {}
    for name in (name for name in own if own[name] != theirs.get(name)):
        other = printable(str(theirs.get(name)), 20)
        return (
            f"The server has {name} {own[name]}, and this site {other}. "
            "They can't work together: install the same fedkr and Flower on both."
        )
    return ""


def allows_profile(invited: Settings, run: Settings) -> bool:
    """Whether the invite covers the run's profile. Otherwise the site takes part without one."""
    return run.max_profiled_cells <= invited.max_profiled_cells


def check_within_invite(invited: Settings, run: Settings) -> None:
    """A site has agreed to what its invite says, and to no more."""
    stronger = {
        "secure": run.secure,
        # Noise takes the place of a site's floor, so even the first --epsilon needs its consent.
        "epsilon": run.epsilon and run.epsilon <= (invited.epsilon or 0),
        "delta": run.delta < invited.delta,
        "colluding": run.colluding > invited.colluding,
        "allow-missing": not run.allow_missing,
        "min-cluster-size": run.min_cluster_size > invited.min_cluster_size,
        "min-published": run.resolve_min_published() >= invited.resolve_min_published(),
        "score": run.score == "inertia",
        "scale": run.scale == "none",
        "seed": not run.holdout,
        "sets": invited.fits_several_models or not run.fits_several_models or run.epsilon,
        "stability": run.stability < invited.stability,
    }
    agreed, allowed = invited.to_config(), {*_FREE, *(key for key in stronger if stronger[key])}
    if changed := [
        f"--{k}" for k, v in run.to_config().items() if v != agreed[k] and k not in allowed
    ]:
        raise FedkrError(
            f"The run's {format_list(changed)} is no longer what the invite says, and may disclose "
            "more. If you agree to that, ask for the invite as it is now."
        )
