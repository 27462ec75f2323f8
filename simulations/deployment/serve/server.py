"""One deployed run, from the invites to the last site's copy of the model."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from fedkr.data.sites.bounds import read_bounds
from fedkr.errors import FedkrError, RunStopped, format_list
from fedkr.notes import note
from fedkr.options import flag_name
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from fedkr.stages import Stage, report_stage, report_stages_to, stage_bar
from fedkr.storage.atomic import is_disk_full
from fedkr.storage.folder_locks import lock_folder
from fedkr.storage.run_folder import RunFolder
from simulations.deployment.flower.superlink import InProcessSuperLink
from simulations.deployment.invites import InviteRegister
from simulations.deployment.model_transfer import pack_model
from simulations.deployment.serve.gateway import FleetGateway, ServedRunStatus, serve_in_thread
from simulations.deployment.serve.grid import SiteRestarted, SuperLinkGrid
from simulations.deployment.serve.invited_sites import InvitedSite, InvitedSites
from simulations.deployment.serve.listener import open_listener, raise_open_file_limit
from simulations.deployment.serve.record import ServeRecord
from simulations.deployment.terms import run_terms
from simulations.options import ServeOptions
from strategies.server import loop
from strategies.server.message_batch import NodeFailed

_GLANCE, _A_WHILE = 0.05, 30.0
_MIN_PUBLISHED = 5  # by default, since real sites get a copy of the results
_TO_FETCH, _TO_HEAR = 90.0, 8.0  # seconds that sites get for the model, and to learn of a failure
_WITHOUT = (
    "take it out of --sites, with --overwrite if the run has begun, and send the others their "
    "invites again"
)
Say = Callable[[str], None]


def serve(
    own: ServeOptions, settings: Settings, say: Say, on_round: loop.RoundCallback
) -> list[InvitedSite]:
    folder, register = RunFolder(str(settings.out)), InviteRegister(Path(own.invites).expanduser())
    for name in ("flwr", "asyncio"):  # they would log every request, and every cut connection
        logging.getLogger(name).setLevel(logging.CRITICAL)
    _check_sites(own, folder, settings)
    raise_open_file_limit(len(own.site_names))
    with open_listener(own.host, own.port, own.listen) as listener, lock_folder(folder.path):
        terms = run_terms(settings)
        bounds = read_bounds(settings.bounds) if settings.bounds else None
        authority = register.write_invites(own.site_names, own.host, own.port, terms, bounds)
        members = InvitedSites(own.site_names, register, InProcessSuperLink())
        record = ServeRecord(folder, members.all, settings.resume)
        status = ServedRunStatus(terms, record.token, record.begun)
        if _is_finished(own, folder, settings):
            _check_same_study(folder, settings)
            status.packed_model = pack_model(folder, settings.codec)
            say(
                f"The run in {folder.path} has ended before, so no round is run. Its model goes to "
                "any site that lacks it. For a new run, pass --overwrite or another --out."
            )
        tls = authority.write_server_files(own.host, register.folder)
        with (
            serve_in_thread(FleetGateway(members, listener, status, say), *tls),
            _shown(status, settings),
        ):
            if not status.packed_model:
                say(
                    f"Waiting on port {own.port} for {format_list(own.site_names)}. Send each its own file "
                    f"from {register.invites_folder}, for `fedkr join`."
                )
                _run_or_tell_why(members, settings, status, record, say, on_round)
                status.packed_model = pack_model(folder, settings.codec)
            _hand_out(members, min(settings.timeout, _TO_FETCH), say)
        record.save()
    return members.all


@contextmanager
def _shown(status: ServedRunStatus, settings: Settings) -> Iterator[None]:
    """The run's steps go to this screen, and to the sites."""
    with stage_bar(settings) as show:

        def tell(stage: Stage) -> None:
            status.stage = stage
            show(stage)

        with report_stages_to(tell):
            yield


def _is_finished(own: ServeOptions, folder: RunFolder, settings: Settings) -> bool:
    """And not to be taken further by more --rounds, for which a private run has no budget."""
    saved = (
        folder.read_checkpoint() if settings.resume and folder.read_config()["finished"] else None
    )
    if saved is None:
        return False
    asked_before = max(
        len(saved[0]["rows"]), 0 if own.rounds else folder.read_config()["settings"]["rounds"]
    )
    return bool(settings.epsilon or settings.is_one_shot) or settings.rounds <= asked_before


def _check_same_study(folder: RunFolder, settings: Settings) -> None:
    """A finished run makes no new study, so other options for one would be ignored."""
    earlier = with_default_threshold(Settings.from_config(folder.read_config()["settings"]))
    names = ("min_published", "profile", "stability")
    changed = [
        flag_name(name) for name in names if getattr(earlier, name) != getattr(settings, name)
    ]
    if changed:
        raise FedkrError(
            f"The run in {folder.path} has ended, so another {format_list(changed)} would change "
            "nothing. Give its own, or start a new run with --overwrite or another --out."
        )


def with_default_threshold(settings: Settings) -> Settings:
    """Give a served run its --min-published, if the user has named none."""
    if settings.min_published is not None:
        return settings
    return replace(settings, min_published=max(_MIN_PUBLISHED, settings.resolve_min_published()))


def _check_sites(own: ServeOptions, folder: RunFolder, settings: Settings) -> None:
    """Before any site is invited in vain."""
    if not (settings.resume and (saved := folder.read_checkpoint())):
        return
    earlier, finished = set(saved[0]["sites"]), folder.read_config()["finished"]
    changed = set(own.site_names) - earlier if finished else set(own.site_names) ^ earlier
    if changed and (settings.needs_every_site or finished and not saved[0]["absent"]):
        raise FedkrError(
            f"The run in {folder.path} is with {format_list(sorted(earlier))}. Give those as --sites, "
            "or start a new run with --overwrite or another --out."
        )


def _run_or_tell_why(
    members: InvitedSites,
    settings: Settings,
    status: ServedRunStatus,
    record: ServeRecord,
    say: Say,
    on_round: loop.RoundCallback,
) -> None:
    grid = SuperLinkGrid(members, settings)

    def after_round(row: loop.RoundRecord) -> None:
        nonlocal settings
        status.begun, settings = True, replace(settings, resume=True, overwrite=False)
        record.save()
        on_round(row)

    for member in members.all:
        member.has_model = False
    try:
        while True:
            _wait_for_sites(members, settings, say)
            try:
                with server_identity(grid.run.run_id):
                    loop.run(grid, replace(settings, connect_timeout=1.0), after_round)
                return
            except SiteRestarted as restart:
                note(str(restart))
                settings = replace(settings, resume=not settings.overwrite)
    except Exception as error:
        cause, status.failure = _causes(error, grid, settings)
        _wait(lambda: all(m.knows_run_ended or m.is_silent for m in members.connected()), _TO_HEAR)
        if cause is None:
            raise
        raise FedkrError(cause) from None


def _causes(error: Exception, grid: SuperLinkGrid, settings: Settings) -> tuple[str | None, str]:
    """For the server's user, if it needs other words, and for the sites.

    What one site has told the server is none of the others' business, and nor are its paths.
    """
    if isinstance(error, NodeFailed):
        site = grid.site_names.get(error.node, "A site")
        return f"{site} {error.problem.text}", f"{site} {error.problem.public_text}."
    if isinstance(error, RunStopped):
        return error.message_with_resume_hint("start the server again"), error.shared
    if is_disk_full(error):
        cause = f"The disk of {settings.out} is full. Make room, and start the server again."
        return cause, "Its disk is full. Join again once it has been started again."
    own_fault = "It has met a fault, which its own screen names."
    return None, error.shared if isinstance(error, FedkrError) else own_fault


def _wait_for_sites(members: InvitedSites, settings: Settings, say: Say) -> None:
    def lacking() -> list[str]:
        there = members.connected()
        report_stage("sites", len(there), len(members.all))
        return [m.name for m in members.all if m not in there and not m.withdrawn]

    _wait(lambda: not lacking(), min(_A_WHILE, settings.connect_timeout))
    if lacking() and settings.connect_timeout > _A_WHILE:
        say(f"Still waiting for {format_list(lacking())}, up to --connect-timeout.")
        _wait(lambda: not lacking(), settings.connect_timeout - _A_WHILE)
    if not settings.needs_every_site:
        return
    if withdrawn := [m.name for m in members.all if m.withdrawn]:
        raise FedkrError(
            f"The invite of {format_list(withdrawn)} is withdrawn. Start the server again to make it "
            f"a new one, or {_WITHOUT}."
        )
    if lacking():
        raise FedkrError(
            f"{format_list(lacking())} did not join within --connect-timeout. Start the server again "
            f"when it can, or {_WITHOUT}."
        )


def _hand_out(members: InvitedSites, seconds: float, say: Say) -> None:
    def lacking() -> list[str]:
        return [m.name for m in members.all if not (m.has_model or m.withdrawn)]

    def awaited() -> bool:
        """A site that has left in the run is not."""
        return any(m.name in lacking() and not (m.sessions and m.is_silent) for m in members.all)

    report_stage("model")
    if lacking():
        say(f"The run has ended. Handing the model to {format_list(lacking())}.")
    _wait(lambda: not awaited(), seconds)
    if lacking():
        note(f"{format_list(lacking())} did not fetch the model. The same command offers it again.")


def _wait(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(_GLANCE)
