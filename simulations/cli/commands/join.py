"""fedkr join"""

import os
import shlex
from pathlib import Path
from typing import Any

from fedkr.data.reader.shared.context import ReadContext
from fedkr.errors import FedkrError, format_list
from fedkr.limits import format_sets
from fedkr.notes import note
from fedkr.options import Config
from fedkr.settings import ReadSettings, Settings
from fedkr.storage.atomic import is_pipe_or_device, write_text
from fedkr.storage.model_file import SavedModel
from simulations.deployment.invites import Invite
from simulations.deployment.join.history import describe_guarantee
from simulations.deployment.join.offered_columns import requested_columns, site_read_settings
from simulations.deployment.join.site import JoiningSite
from simulations.options import JoinOptions, PredictOptions, explicit_config, pop_options


def run(options: dict[str, Any]) -> None:
    invite, data = (Path(options.pop(name)).expanduser() for name in ("invite", "data"))
    own = JoinOptions(**pop_options(JoinOptions, options))
    given = explicit_config(ReadSettings(**options), options)
    out = Path(own.out).expanduser()
    model = Path(own.model).expanduser() if own.model else out.with_name(f"{out.stem}.model.npz")
    if is_pipe_or_device(model) or (is_pipe_or_device(out) and not own.model):
        raise FedkrError("The model needs a file of its own. Name one with --model.")
    page = model.with_name(f"{model.stem.removesuffix('.model')}.report.html")
    _check_outputs(
        [path for path in (out, model, page) if not is_pipe_or_device(path)], [invite, data]
    )
    invited = Invite.load(invite)
    if own.dry_run:
        _show_file(data, given, Settings.from_config(invited.run))
    site = JoiningSite(invited, data, own, given)
    stamp = _stamp(data)
    print(site.consent_summary, flush=True)
    if own.dry_run:
        return
    site.take_part(lambda saved: saved.save(model))
    print(f"The run has ended. The model is in {model}.", flush=True)
    if _stamp(data) != stamp:
        note(f"{data} has changed in the run. The model is of its rows as they were.")
    from simulations.labelling import label_files, with_site_offset  # slow to load

    if (saved := SavedModel.load(model)).details.get("site_effects"):
        with_site_offset(saved, data, site.labelling_options()).save(model)

    how = PredictOptions(out=str(out), device=own.device, strategy=site.plug_in)
    label_files(str(model), str(data.absolute()), how, site.labelling_options())
    print(f"This site's rows with their clusters are in {out}.")
    if len(saved.size_range) > 1:
        sizes = format_list(list(map(format_sets, saved.size_range)), 32)
        print(f"The model holds the sizes {sizes}. Give `fedkr predict` one as --sets.")
    _draw_report(model, page, invited.site)
    print(describe_guarantee(site.invite.site, site.state, own.max_delta))
    folder = f" --state-dir {shlex.quote(own.state_dir)}" if own.state_dir else ""
    print(f"`fedkr site {site.invite.site}{folder} --log` lists all that it has sent.")


def _draw_report(model: Path, page: Path, site: str) -> None:
    """From the model's pooled figures. The site runs no page of the server's."""
    from simulations.reporting.report.pages import render_report  # slow to load

    try:
        write_text(page, render_report([str(model)], f"Clustering report: the copy of {site}"))
    except (FedkrError, OSError) as error:
        note(f"There is no report, though the rows are labelled. {error}")
    else:
        print(f"The report, from the pooled figures, is in {page}.")


def _show_file(data: Path, given: Config, run: Settings) -> None:
    """As `inspect` does. The notes, and any fault, come with the site's own checks."""
    from fedkr.data.loading.overview import overview_of_file  # slow to load
    from simulations.reporting.file_overview import format_file_overview

    reading = ReadContext(site_read_settings(given, run), run_settings=requested_columns(run))
    print(
        "\n".join(format_file_overview(str(data), overview_of_file(data, reading))),
        end="\n\n",
        flush=True,
    )


def _check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    """Now, and not after the run."""
    taken = [path.resolve() for path in inputs]
    for path in outputs:
        if path.resolve() in taken:
            raise FedkrError(
                f"{path} would replace another of this run's files. Give another name."
            )
        taken.append(path.resolve())
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise FedkrError(f"{path} can't be written. Give a file in a folder of your own.")


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None
