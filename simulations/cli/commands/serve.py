"""`fedkr serve` invites real sites, and runs one federated clustering with them."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError, UnprotectableError, format_list
from fedkr.notes import note
from fedkr.options import flag_name
from fedkr.protocol.handshake import public_name
from fedkr.settings import Settings
from fedkr.settings.declaring import OptionTrait, option_names_with
from fedkr.settings.privacy import MIN_MASKED_SITES
from fedkr.storage.atomic import write_text
from fedkr.storage.options_file import write_options
from fedkr.storage.run_folder import RunFolder
from simulations import runner
from simulations.cli.run_summary import print_run_summary, progress_message
from simulations.command_defaults import make_run_settings
from simulations.deployment.invites import HOST_PATTERN, MAX_INVITED_SITES, SITE_NAME_PATTERN
from simulations.deployment.serve.server import serve, with_default_min_published
from simulations.options import ServeOptions, pop_options
from simulations.reporting.formatting import print_table, readable_bytes

# Without --rounds, a run stops once its inertia changes by less than this share a round. Smaller
# is more exact, and takes more rounds.
_DEFAULT_TOL = 1e-4
# The most rounds that `exact` then takes to get there. Other strategies keep their usual rounds.
_MAX_EXACT_ROUNDS = 200


def run(arguments: dict[str, Any]) -> None:
    """Serve one run to its end, and then write its report and print its summary and traffic."""
    run_arguments = dict(arguments)
    serve_arguments = pop_options(ServeOptions, run_arguments)
    options = ServeOptions(**serve_arguments)
    _check_site_names(options)
    options = _with_checked_host(options)
    settings = _make_settings(options, serve_arguments.get("secure"), run_arguments)

    sites = serve(options, settings, _log, _log_round)

    # This is slow to load, and so is left until no site is waiting.
    from simulations.reporting.report.pages import render_report

    folder = RunFolder(options.out)
    report_path = folder.path / "report.html"
    write_options(folder.path, "serve", arguments)
    write_text(report_path, render_report([options.out]))

    checkpoint = folder.read_checkpoint()
    assert checkpoint is not None
    print_run_summary(settings, checkpoint[0]["rows"], options.out)
    print(f"report   {report_path}\n")
    traffic_rows = [
        [site.name, *map(readable_bytes, (site.bytes_down, site.wire.down, site.wire.up))]
        for site in sites
    ]
    print_table(["Site", "Messages down", "Wire down", "Wire up"], traffic_rows)


def _log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _log_round(record: dict[str, Any]) -> None:
    _log(f"round {record['round']} {progress_message(record)}")


def _check_site_names(options: ServeOptions) -> None:
    if not options.sites:
        raise FedkrError("serve needs the sites' names. Give them as --sites north,south,west.")
    names = options.site_names
    if invalid := [repr(name) for name in names if not _is_valid_site_name(name)]:
        raise FedkrError(
            f"{format_list(invalid)} can't name a site. Use up to 64 letters, digits, dots, dashes "
            "and underscores, and begin with a letter or a digit."
        )

    n_distinct = len({name.casefold() for name in names})
    n_listed = len(options.sites.strip(", ").split(","))
    if n_distinct < n_listed:
        raise FedkrError("--sites has a name twice, or an empty one. Give each site its own.")
    if len(names) > MAX_INVITED_SITES:
        raise FedkrError(f"--sites is past the limit of {MAX_INVITED_SITES:,}. Invite fewer.")


def _is_valid_site_name(name: str) -> bool:
    return bool(SITE_NAME_PATTERN.fullmatch(name)) and name == public_name(name)


def _with_checked_host(options: ServeOptions) -> ServeOptions:
    """Check --host, and take the brackets off an IPv6 address."""
    host = options.host.strip("[]")
    has_port = host.count(":") == 1
    is_wildcard = host in ("0.0.0.0", "::")
    if not HOST_PATTERN.fullmatch(host) or has_port or is_wildcard:
        raise FedkrError(
            f"--host is {options.host!r}. Give the name or address by which the sites reach this "
            "machine, with no port."
        )
    return replace(options, host=host)


def _make_settings(
    options: ServeOptions, secure: bool | None, arguments: dict[str, Any]
) -> Settings:
    """Make the run's settings, with a deployment's defaults.

    `secure` is None if the user gave neither --secure nor --no-secure. `arguments` holds the run's
    other options, and is filled in here.
    """
    _refuse_unusable_options(arguments)
    n_sites = len(options.site_names)
    if arguments.setdefault("clients", n_sites) != n_sites:
        raise FedkrError(f"--sites names {n_sites} sites. Leave out --clients.")

    if secure is False and arguments.get("epsilon"):
        raise FedkrError("--epsilon needs masks. Leave out --no-secure.")
    masks_are_default = secure is None and not arguments.get("epsilon")
    if masks_are_default and n_sites < MIN_MASKED_SITES:
        note(
            f"Masks need {MIN_MASKED_SITES} sites, so this server sees each site's own statistics."
        )

    has_earlier_run = (Path(options.out).expanduser() / "config.json").exists()
    # Under masks, --allow-missing is the consent, and the usual quorum then applies.
    has_usual_quorum = arguments.get("allow_missing") and options.quorum == 1
    arguments |= {
        "data": "sites",
        "out": options.out,
        "resume": has_earlier_run and not arguments.get("overwrite"),
        "secure": n_sites >= MIN_MASKED_SITES if secure is None else secure,
        "rounds": options.rounds,
        "connect_timeout": options.connect_timeout,
        "quorum": None if has_usual_quorum else options.quorum,
    }
    try:
        settings = make_run_settings(**arguments)
        runner.check_runnable(replace(settings, device="cpu"))  # --device is for the sites
    except UnprotectableError as error:
        hint = " Or pass --no-secure." if masks_are_default else ""
        raise FedkrError(f"{error}{hint}") from None

    settings = with_default_min_published(settings)
    if options.rounds or settings.epsilon or settings.is_deep:
        return settings
    max_rounds = _MAX_EXACT_ROUNDS if settings.strategy == "exact" else settings.rounds
    return replace(settings, rounds=max_rounds, tol=arguments.get("tol", _DEFAULT_TOL))


def _refuse_unusable_options(arguments: dict[str, Any]) -> None:
    """Refuse the options of a simulation, and those on a file's layout, which each site sets."""
    layout_names = option_names_with(OptionTrait.FILE_LAYOUT, Settings)
    simulation_names = option_names_with(OptionTrait.SIMULATION_ONLY, Settings)
    if unusable := arguments.keys() & {*simulation_names, *layout_names}:
        name = min(unusable)
        hint = "Give it to `fedkr join` there" if name in layout_names else "Leave it out"
        raise FedkrError(
            f"serve can't use {flag_name(name)}: each site reads its own file. {hint}."
        )
