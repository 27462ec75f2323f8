"""fedkr serve"""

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
from simulations.deployment.serve.server import serve, with_default_threshold
from simulations.options import ServeOptions, pop_options
from simulations.reporting.formatting import print_table, readable_bytes

_CONVERGED, _MOST_ROUNDS = 1e-4, 200


def run(options: dict[str, Any]) -> None:
    given = pop_options(ServeOptions, of_the_run := dict(options))
    own = _checked(ServeOptions(**given))
    settings = _settings(own, given.get("secure"), of_the_run)
    members = serve(
        own, settings, _say, lambda row: _say(f"round {row['round']} {progress_message(row)}")
    )
    from simulations.reporting.report.pages import (
        render_report,  # slow to load, and the sites are waiting
    )

    folder = RunFolder(own.out)
    write_options(folder.path, "serve", options)
    write_text(folder.path / "report.html", render_report([own.out]))
    checkpoint = folder.read_checkpoint()
    assert checkpoint is not None
    print_run_summary(settings, checkpoint[0]["rows"], own.out)
    print(f"report   {folder.path / 'report.html'}\n")
    print_table(
        ["Site", "Messages down", "Wire down", "Wire up"],
        [[m.name, *map(readable_bytes, (m.bytes_down, m.wire.down, m.wire.up))] for m in members],
    )


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _checked(own: ServeOptions) -> ServeOptions:
    if not own.sites:
        raise FedkrError("serve needs the sites' names. Give them as --sites north,south,west.")
    if bad := [
        repr(n) for n in own.site_names if not SITE_NAME_PATTERN.fullmatch(n) or n != public_name(n)
    ]:
        raise FedkrError(
            f"{format_list(bad)} can't name a site. Use up to 64 letters, digits, dots, dashes and "
            "underscores, and begin with a letter or a digit."
        )
    if len({name.casefold() for name in own.site_names}) < len(own.sites.strip(", ").split(",")):
        raise FedkrError("--sites has a name twice, or an empty one. Give each site its own.")
    if len(own.site_names) > MAX_INVITED_SITES:
        raise FedkrError(f"--sites is past the limit of {MAX_INVITED_SITES:,}. Invite fewer.")
    host = own.host.strip("[]")
    if not HOST_PATTERN.fullmatch(host) or host.count(":") == 1 or host in ("0.0.0.0", "::"):
        raise FedkrError(
            f"--host is {own.host!r}. Give the name or address by which the sites reach this "
            "machine, with no port."
        )
    return replace(own, host=host)


def _settings(own: ServeOptions, secure: bool | None, options: dict[str, Any]) -> Settings:
    sites_own = option_names_with(OptionTrait.FILE_LAYOUT, Settings)
    for name in sorted(
        options.keys() & {*option_names_with(OptionTrait.SIMULATION_ONLY, Settings), *sites_own}
    ):
        use = "Give it to `fedkr join` there" if name in sites_own else "Leave it out"
        raise FedkrError(f"serve can't use {flag_name(name)}: each site reads its own file. {use}.")
    if options.setdefault("clients", len(own.site_names)) != len(own.site_names):
        raise FedkrError(f"--sites names {len(own.site_names)} sites. Leave out --clients.")
    if secure is False and options.get("epsilon"):
        raise FedkrError("--epsilon needs masks. Leave out --no-secure.")
    if secure is None and len(own.site_names) < MIN_MASKED_SITES and not options.get("epsilon"):
        note(
            f"Masks need {MIN_MASKED_SITES} sites, so this server sees each site's own statistics."
        )
    earlier = (Path(own.out).expanduser() / "config.json").exists()
    options |= {
        "data": "sites",
        "out": own.out,
        "resume": earlier and not options.get("overwrite"),
        "secure": len(own.site_names) >= MIN_MASKED_SITES if secure is None else secure,
        "rounds": own.rounds,
        "connect_timeout": own.connect_timeout,
    }
    # Under masks, --allow-missing is the consent, and the usual quorum then applies.
    options["quorum"] = None if options.get("allow_missing") and own.quorum == 1 else own.quorum
    try:
        settings = make_run_settings(**options)
        runner.check_runnable(replace(settings, device="cpu"))  # it is for the sites
    except UnprotectableError as error:
        by_default = secure is None and not options.get("epsilon")
        raise FedkrError(f"{error} Or pass --no-secure." if by_default else str(error)) from None
    settings = with_default_threshold(settings)
    if own.rounds or settings.epsilon or settings.is_deep:
        return settings
    most = _MOST_ROUNDS if settings.strategy == "exact" else settings.rounds
    return replace(settings, rounds=most, tol=options.get("tol", _CONVERGED))
