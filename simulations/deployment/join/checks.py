"""Check that a site can and may take part in a run, before its node starts.

Each check raises a FedkrError that is worded for the site's own user.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from clients.site.demands import check_described_columns, check_privacy_unit, check_run
from clients.site.shard import find_allowed_strategy
from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.data.features.handwriting import check_images
from fedkr.data.row_checks import check_sparse_supported
from fedkr.data.table import Table
from fedkr.errors import FedkrError, SiteRefusal, format_list, require_extra
from fedkr.notes import note
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import require_secure_noise
from fedkr.privacy.pinned_keys import read_pins
from fedkr.privacy.site_state import SiteState
from fedkr.settings import Settings
from fedkr.settings.privacy import SiteDemands
from simulations.deployment.invites import Invite
from simulations.options import JoinOptions


def check_protection(
    run: Settings, demands: SiteDemands, options: JoinOptions, person: str
) -> None:
    """Refuse a run that protects less than the site demands.

    `person` names the site's column of persons, or is "".
    """
    with _refusals_worded_for_user():
        check_run(demands, options.min_cluster_size, run)
        check_privacy_unit(demands, person, run)
        if options.confirm_keys and not run.secure:
            raise SiteRefusal("has --confirm-keys, and so takes part only under --secure.")


def load_plug_in(run: Settings, options: JoinOptions) -> str:
    """Load the site's own copy of the run's plug-in, and return its name, or refuse the run."""
    with _refusals_worded_for_user():
        min_cluster_size = max(options.min_cluster_size, run.min_cluster_size)
        allowed = options.allow_strategies or ""
        plug_in = find_allowed_strategy(run.strategy, allowed, min_cluster_size)
        registry.task_class(plug_in)
    return plug_in


def check_installation(run: Settings, options: JoinOptions) -> None:
    """Check that this machine has the packages that the run needs, and the site's --device."""
    if run.epsilon:
        require_secure_noise()
    if run.is_deep:
        require_extra("torch", "deep", f"The run's --strategy {run.strategy}")
    find_device(options.device)


def check_keys(run: Settings, invite: Invite, state: SiteState) -> None:
    """Check the site's files of keys, and that any --pinned-keys are those of the invite's sites.

    A site that has no key gets one. The node would come upon a fault in these files only once the
    run has begun.
    """
    if run.secure and state.is_new:
        note(f"This site has no key or past runs in {state.folder}, so it gets a new key.")
    identity = state.identity().public_key().public_bytes_raw()
    state.known_keys()  # raises if their file is damaged
    if state.demands.pinned_keys:
        pins = read_pins(Path(state.demands.pinned_keys).expanduser())
        _check_pins(run, invite, pins, identity)


def check_budget(run: Settings, state: SiteState, spent_rho: float, person: str) -> None:
    """Refuse a run whose rest the site can't afford, having spent `spent_rho` on it so far."""
    if run.epsilon:
        with _refusals_worded_for_user():
            state.check_budget(max(0.0, run_rho(run) - spent_rho), person=person)


def check_table_suits_run(run: Settings, table: Table, path: Path) -> None:
    """Refuse a table, read from `path`, that the run can't use."""
    if not len(table.x):
        raise FedkrError(f"{path} has no rows. Give a file with rows.")
    check_sparse_supported(table, run)
    if run.uses_handwriting_features:
        check_images(table.x, str(path), bool(table.levels))
    with _refusals_worded_for_user():
        check_described_columns(table, run)


def run_rho(run: Settings) -> float:
    """Return the run's whole privacy budget as ρ, which is 0 without --epsilon."""
    return rho_for(run.epsilon, run.delta) if run.epsilon else 0.0


def _check_pins(run: Settings, invite: Invite, pins: dict[str, bytes], identity: bytes) -> None:
    """Refuse pins that lack this site's key, `identity`, or differ from the invite's sites."""
    if pins.get(invite.site) != identity:
        raise FedkrError(
            f"--pinned-keys lacks this site's own key. Add what `fedkr site "
            f"{invite.site}` prints, with the same --state-dir if any."
        )
    # An invite of version 1 names no sites.
    invited_names = set(invite.sites or pins)
    if run.allow_missing:
        differing = invited_names - pins.keys()
    else:
        differing = invited_names ^ pins.keys()
    if differing:
        raise FedkrError(
            f"--pinned-keys and the invite differ in {format_list(sorted(differing))}. Pin the "
            "invite's sites and no others, or ask for another invite."
        )


@contextmanager
def _refusals_worded_for_user() -> Iterator[None]:
    """Put "This site" before a refusal, whose words are made to follow a site's name."""
    try:
        yield
    except SiteRefusal as refusal:
        raise FedkrError(f"This site {refusal}") from None
