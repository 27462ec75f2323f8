"""Settle what a site is told of a run, and which changes to its invite's terms it accepts."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

from fedkr import __version__, registry
from fedkr.errors import FedkrError, format_list
from fedkr.options import Config
from fedkr.protocol.body import PROTOCOL_VERSION
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings

# The calls of fedkr's own that the server answers, beside Flower's Fleet API.
JOIN_PATH = "/v1/fedkr/join"  # `join` asks for the run's terms and state
STAGE_PATH = "/v1/fedkr/stage"  # `join` asks which step the run is in
TRIP_PATH = "/v1/fedkr/trip"  # a node sends a parcel, and gets one back
MODEL_PATH = "/v1/fedkr/model"  # `join` fetches the finished model
DONE_PATH = "/v1/fedkr/done"  # `join` says that it has the model

# Sites are not told these options.
_SERVER_ONLY_KEYS = (
    "out",
    "resume",
    "overwrite",
    "clients",
    "auto-rounds",
    "tol",
    "n-init",
    "timeout",
    "connect-timeout",
    "quorum",
)
# A run may change these options with no new invite.
_FREELY_CHANGED_KEYS = (
    "budget",
    "aggregator",
    "rounds",
    "codec",
    "moves",
    "start-clients",
    "device",
    "init",
    "public-init",
    # Of the profile, a site gives what its invite has, and no more: see `allows_profile`.
    "profile",
)


def run_terms(settings: Settings) -> Config:
    """Return the settings that sites are told: those that differ from the defaults.

    They hold no path of the server's.
    """
    strategy = settings.strategy
    if strategy not in registry.STRATEGY_NAMES:
        strategy = f"plug-in:{settings.strategy_name}"
    hidden_paths = {
        "bounds": "given" if settings.bounds else "",
        "init": "given" if settings.init else "",
    }
    config = replace(settings, strategy=strategy).to_config() | hidden_paths

    # Some defaults depend on the strategy, which is therefore always told unless it is the default.
    defaults = Settings(strategy=strategy).to_config() | {"strategy": Settings.strategy}
    return {
        key: value
        for key, value in config.items()
        if value != defaults[key] and key not in _SERVER_ONLY_KEYS
    }


def allows_profile(invited: Settings, run: Settings) -> bool:
    """Say whether the invite covers the run's profile. If not, the site takes part without one."""
    return run.max_profiled_cells <= invited.max_profiled_cells


def check_within_invite(invited: Settings, run: Settings) -> None:
    """Refuse a run that may disclose more than a site has agreed to in its invite.

    An option may differ from the invite's only if it is free to change, or if its new value
    discloses no more.
    """
    is_safe_change = {
        "secure": run.secure,
        # Noise takes the place of a site's minimum size, so even the first --epsilon needs consent.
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
    may_differ = {key for key, is_safe in is_safe_change.items() if is_safe}
    may_differ.update(_FREELY_CHANGED_KEYS)

    agreed = invited.to_config()
    changed_flags = [
        f"--{key}"
        for key, value in run.to_config().items()
        if value != agreed[key] and key not in may_differ
    ]
    if changed_flags:
        raise FedkrError(
            f"The run's {format_list(changed_flags)} is no longer what the invite says, and may "
            "disclose more. If you agree to that, ask for the invite as it is now."
        )


def versions() -> dict[str, str]:
    """Return the versions that a site and its server must share.

    Patch releases work together, so a release is cut to its first two numbers.
    """
    return {
        "fedkr": _minor_version(__version__),
        "Flower": _minor_version(version("flwr")),
        "protocol": str(PROTOCOL_VERSION),
    }


def describe_version_mismatch(site_versions: Any) -> str:
    """Say why a site can't work with this server, or return "" if it can.

    `site_versions` is whatever the site has sent as its `versions()`.
    """
    if not isinstance(site_versions, dict):
        site_versions = {}
    for name, server_version in versions().items():
        site_version = site_versions.get(name)
        if server_version != site_version:
            shown = printable(str(site_version), 20)
            return (
                f"The server has {name} {server_version}, and this site {shown}. "
                "They can't work together: install the same fedkr and Flower on both."
            )
    return ""


def _minor_version(release: str) -> str:
    return ".".join(release.split(".")[:2])
