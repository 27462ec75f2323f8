"""Serve one deployed run, from the invites to the last site's copy of the model."""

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

# The lowest default of --min-published in a served run, since real sites get a copy of the results.
_DEFAULT_MIN_PUBLISHED = 5

# The pause between two looks at what the server waits for. Shorter is prompter, and busier.
_CHECK_SECONDS = 0.05
# After waiting this long, the server names the sites that have yet to join.
_REMINDER_SECONDS = 30.0
# The sites get this long to fetch the model, unless --timeout is shorter.
_FETCH_MODEL_SECONDS = 90.0
# The sites get this long to learn why the run has failed.
_HEAR_FAILURE_SECONDS = 8.0

_HOW_TO_DROP_A_SITE = (
    "take it out of --sites, with --overwrite if the run has begun, and send the others their "
    "invites again"
)

# Prints a line on the server's screen.
Say = Callable[[str], None]


def serve(
    options: ServeOptions, settings: Settings, say: Say, on_round: loop.RoundCallback
) -> list[InvitedSite]:
    """Invite the sites, run the rounds with them, and hand out the model.

    A run that has ended before only hands out its model again. Return the sites, with the counts of
    their bytes.
    """
    folder = RunFolder(str(settings.out))
    register = InviteRegister(Path(options.invites).expanduser())
    # These would log every request, and every cut connection.
    for logger_name in ("flwr", "asyncio"):
        logging.getLogger(logger_name).setLevel(logging.CRITICAL)
    _check_same_sites(options, folder, settings)
    raise_open_file_limit(len(options.site_names))

    with (
        open_listener(options.host, options.port, options.listen) as listener,
        lock_folder(folder.path),
    ):
        terms = run_terms(settings)
        bounds = read_bounds(settings.bounds) if settings.bounds else None
        authority = register.write_invites(
            options.site_names, options.host, options.port, terms, bounds
        )
        sites = InvitedSites(options.site_names, register, InProcessSuperLink())
        record = ServeRecord(folder, sites.all, settings.resume)
        status = ServedRunStatus(terms, record.token, record.begun)

        if _is_finished(options, folder, settings):
            _check_same_study(folder, settings)
            status.packed_model = pack_model(folder, settings.codec)
            say(
                f"The run in {folder.path} has ended before, so no round is run. Its model goes to "
                "any site that lacks it. For a new run, pass --overwrite or another --out."
            )

        certificate, key = authority.write_server_files(options.host, register.folder)
        gateway = FleetGateway(sites, listener, status, say)
        with serve_in_thread(gateway, certificate, key), _showing_stages(status, settings):
            if not status.packed_model:
                say(
                    f"Waiting on port {options.port} for {format_list(options.site_names)}. Send "
                    f"each its own file from {register.invites_folder}, for `fedkr join`."
                )
                _run_rounds(sites, settings, status, record, say, on_round)
                status.packed_model = pack_model(folder, settings.codec)
            _hand_out_model(sites, min(settings.timeout, _FETCH_MODEL_SECONDS), say)
        record.save()
    return sites.all


def with_default_min_published(settings: Settings) -> Settings:
    """Give a served run its --min-published, if the user has named none."""
    if settings.min_published is not None:
        return settings
    min_published = max(_DEFAULT_MIN_PUBLISHED, settings.resolve_min_published())
    return replace(settings, min_published=min_published)


def _check_same_sites(options: ServeOptions, folder: RunFolder, settings: Settings) -> None:
    """Refuse to resume with sites that the run can't take, before any site is invited in vain."""
    checkpoint = folder.read_checkpoint() if settings.resume else None
    if not checkpoint:
        return
    header, _ = checkpoint
    earlier_names = set(header["sites"])
    finished = folder.read_config()["finished"]

    # A finished run may hand its model to just some of its sites.
    names = set(options.site_names)
    differing = names - earlier_names if finished else names ^ earlier_names
    if differing and (settings.needs_every_site or (finished and not header["absent"])):
        raise FedkrError(
            f"The run in {folder.path} is with {format_list(sorted(earlier_names))}. Give those as "
            "--sites, or start a new run with --overwrite or another --out."
        )


def _is_finished(options: ServeOptions, folder: RunFolder, settings: Settings) -> bool:
    """Say whether the folder's run has ended, and is not to be taken further by more --rounds.

    A private run has no budget for more rounds, and a one-shot strategy no use for them.
    """
    if not (settings.resume and folder.read_config()["finished"]):
        return False
    checkpoint = folder.read_checkpoint()
    if checkpoint is None:
        return False

    header, _ = checkpoint
    n_rounds_covered = len(header["rows"])
    if not options.rounds:
        # The run may have converged before its last round.
        n_rounds_covered = max(n_rounds_covered, folder.read_config()["settings"]["rounds"])
    return bool(settings.epsilon or settings.is_one_shot) or settings.rounds <= n_rounds_covered


def _check_same_study(folder: RunFolder, settings: Settings) -> None:
    """Refuse other options for the study of a finished run, since they would be ignored."""
    earlier = with_default_min_published(Settings.from_config(folder.read_config()["settings"]))
    names = ("min_published", "profile", "stability")
    changed = [
        flag_name(name) for name in names if getattr(earlier, name) != getattr(settings, name)
    ]
    if changed:
        raise FedkrError(
            f"The run in {folder.path} has ended, so another {format_list(changed)} would change "
            "nothing. Give its own, or start a new run with --overwrite or another --out."
        )


@contextmanager
def _showing_stages(status: ServedRunStatus, settings: Settings) -> Iterator[None]:
    """Show the run's steps on this screen, and to the sites."""
    with stage_bar(settings) as show:

        def on_stage(stage: Stage) -> None:
            status.stage = stage
            show(stage)

        with report_stages_to(on_stage):
            yield


def _run_rounds(
    sites: InvitedSites,
    settings: Settings,
    status: ServedRunStatus,
    record: ServeRecord,
    say: Say,
    on_round: loop.RoundCallback,
) -> None:
    """Run the server's loop, resume it when a site restarts, and tell the sites if it fails."""
    grid = SuperLinkGrid(sites, settings)

    def after_round(round_record: loop.RoundRecord) -> None:
        nonlocal settings
        status.begun = True
        # From now on a restart must go on from the checkpoint, even under --overwrite.
        settings = replace(settings, resume=True, overwrite=False)
        record.save()
        on_round(round_record)

    def sites_know_of_failure() -> bool:
        return all(site.knows_run_ended or site.is_silent for site in sites.connected())

    for site in sites.all:
        site.has_model = False
    try:
        while True:
            _wait_for_sites(sites, settings, say)
            try:
                with server_identity(grid.run.run_id):
                    # The sites have been waited for, so the loop need not wait again.
                    loop.run(grid, replace(settings, connect_timeout=1.0), after_round)
                return
            except SiteRestarted as restart:
                note(str(restart))
                settings = replace(settings, resume=not settings.overwrite)
    except Exception as error:
        server_text, sites_text = _describe_failure(error, grid, settings)
        status.failure = sites_text
        _wait_until(sites_know_of_failure, _HEAR_FAILURE_SECONDS)
        if server_text is None:
            raise
        raise FedkrError(server_text) from None


def _describe_failure(
    error: Exception, grid: SuperLinkGrid, settings: Settings
) -> tuple[str | None, str]:
    """Word an error for the server's user, and for the sites.

    The first text is None if the error's own words will do. What one site has told the server is
    none of the others' business, and nor are the server's paths.
    """
    if isinstance(error, NodeFailed):
        site_name = grid.site_names.get(error.node, "A site")
        return f"{site_name} {error.problem.text}", f"{site_name} {error.problem.public_text}."
    if isinstance(error, RunStopped):
        return error.message_with_resume_hint("start the server again"), error.shared
    if is_disk_full(error):
        server_text = f"The disk of {settings.out} is full. Make room, and start the server again."
        return server_text, "Its disk is full. Join again once it has been started again."
    if isinstance(error, FedkrError):
        return None, error.shared
    return None, "It has met a fault, which its own screen names."


def _wait_for_sites(sites: InvitedSites, settings: Settings, say: Say) -> None:
    """Wait up to --connect-timeout for all the sites, and stop if one that is needed is absent."""

    def absent_names() -> list[str]:
        connected = sites.connected()
        report_stage("sites", len(connected), len(sites.all))
        return [site.name for site in sites.all if site not in connected and not site.withdrawn]

    _wait_until(lambda: not absent_names(), min(_REMINDER_SECONDS, settings.connect_timeout))
    if absent_names() and settings.connect_timeout > _REMINDER_SECONDS:
        say(f"Still waiting for {format_list(absent_names())}, up to --connect-timeout.")
        _wait_until(lambda: not absent_names(), settings.connect_timeout - _REMINDER_SECONDS)

    if not settings.needs_every_site:
        return
    if withdrawn := [site.name for site in sites.all if site.withdrawn]:
        raise FedkrError(
            f"The invite of {format_list(withdrawn)} is withdrawn. Start the server again to make "
            f"it a new one, or {_HOW_TO_DROP_A_SITE}."
        )
    if absent_names():
        raise FedkrError(
            f"{format_list(absent_names())} did not join within --connect-timeout. Start the "
            f"server again when it can, or {_HOW_TO_DROP_A_SITE}."
        )


def _hand_out_model(sites: InvitedSites, seconds: float, say: Say) -> None:
    """Wait up to `seconds` for the sites to fetch the model, and name those that have not."""

    def names_without_model() -> list[str]:
        return [site.name for site in sites.all if not (site.has_model or site.withdrawn)]

    def is_awaited(site: InvitedSite) -> bool:
        if site.has_model or site.withdrawn:
            return False
        has_left_the_run = site.sessions and site.is_silent
        return not has_left_the_run

    report_stage("model")
    if names_without_model():
        say(f"The run has ended. Handing the model to {format_list(names_without_model())}.")
    _wait_until(lambda: not any(map(is_awaited, sites.all)), seconds)
    if names_without_model():
        names = format_list(names_without_model())
        note(f"{names} did not fetch the model. The same command offers it again.")


def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    """Return once `condition` holds, or after `seconds` if it never does."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(_CHECK_SECONDS)
