"""`fedkr join` takes part in a server's run, and labels this site's rows with their clusters."""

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

# The most sizes of a model that are named in a message.
_MAX_LISTED_SIZES = 32


def run(arguments: dict[str, Any]) -> None:
    """Show the run's terms, take part, and write the model, the labelled rows and a report."""
    invite_path = Path(arguments.pop("invite")).expanduser()
    data_path = Path(arguments.pop("data")).expanduser()
    options = JoinOptions(**pop_options(JoinOptions, arguments))
    read_options = explicit_config(ReadSettings(**arguments), arguments)

    output_paths = _output_paths(options)
    output_files = [path for path in output_paths if not is_pipe_or_device(path)]
    _check_outputs(output_files, [invite_path, data_path])
    rows_path, model_path, report_path = output_paths

    invite = Invite.load(invite_path)
    if options.dry_run:
        _print_file_overview(data_path, read_options, Settings.from_config(invite.run))
    site = JoiningSite(invite, data_path, options, read_options)
    stamp_before_run = _file_stamp(data_path)
    print(site.consent_summary, flush=True)
    if options.dry_run:
        return

    site.take_part(lambda saved: saved.save(model_path))
    print(f"The run has ended. The model is in {model_path}.", flush=True)
    if _file_stamp(data_path) != stamp_before_run:
        note(f"{data_path} has changed in the run. The model is of its rows as they were.")

    _label_rows(site, data_path, model_path, rows_path, options.device)
    _write_report(model_path, report_path, invite.site)
    print(describe_guarantee(site.invite.site, site.state, options.max_delta))
    state_flag = f" --state-dir {shlex.quote(options.state_dir)}" if options.state_dir else ""
    print(f"`fedkr site {site.invite.site}{state_flag} --log` lists all that it has sent.")


def _output_paths(options: JoinOptions) -> tuple[Path, Path, Path]:
    """Return where the labelled rows, the model and the report go."""
    rows_path = Path(options.out).expanduser()
    if options.model:
        model_path = Path(options.model).expanduser()
    else:
        model_path = rows_path.with_name(f"{rows_path.stem}.model.npz")
    if is_pipe_or_device(model_path) or (is_pipe_or_device(rows_path) and not options.model):
        raise FedkrError("The model needs a file of its own. Name one with --model.")
    report_path = model_path.with_name(f"{model_path.stem.removesuffix('.model')}.report.html")
    return rows_path, model_path, report_path


def _check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse outputs that clash or can't be written, now and not after the run."""
    taken = [path.resolve() for path in inputs]
    for path in outputs:
        resolved = path.resolve()
        if resolved in taken:
            raise FedkrError(
                f"{path} would replace another of this run's files. Give another name."
            )
        taken.append(resolved)
        folder = next(parent for parent in resolved.parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise FedkrError(f"{path} can't be written. Give a file in a folder of your own.")


def _print_file_overview(data_path: Path, read_options: Config, run_settings: Settings) -> None:
    """Show how the file is read, as `inspect` does.

    The notes, and any fault, come with the site's own checks.
    """
    from fedkr.data.loading.overview import overview_of_file  # slow to load
    from simulations.reporting.file_overview import format_file_overview

    read_settings = site_read_settings(read_options, run_settings)
    context = ReadContext(read_settings, run_settings=requested_columns(run_settings))
    lines = format_file_overview(str(data_path), overview_of_file(data_path, context))
    print("\n".join(lines), end="\n\n", flush=True)


def _file_stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's time of change and its size, which show whether it has changed."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def _label_rows(
    site: JoiningSite, data_path: Path, model_path: Path, rows_path: Path, device: str
) -> None:
    """Write the site's rows with their clusters. A model with site effects gains its offset."""
    from simulations.labelling import label_files, with_site_offset  # slow to load

    saved = SavedModel.load(model_path)
    if saved.details.get("site_effects"):
        with_site_offset(saved, data_path, site.labelling_options()).save(model_path)

    options = PredictOptions(out=str(rows_path), device=device, strategy=site.plug_in)
    label_files(str(model_path), str(data_path.absolute()), options, site.labelling_options())
    print(f"This site's rows with their clusters are in {rows_path}.")
    if len(saved.size_range) > 1:
        sizes = format_list(list(map(format_sets, saved.size_range)), _MAX_LISTED_SIZES)
        print(f"The model holds the sizes {sizes}. Give `fedkr predict` one as --sets.")


def _write_report(model_path: Path, report_path: Path, site_name: str) -> None:
    """Draw the report from the model's pooled figures, so that no page of the server's is run."""
    from simulations.reporting.report.pages import render_report  # slow to load

    title = f"Clustering report: the copy of {site_name}"
    try:
        write_text(report_path, render_report([str(model_path)], title))
    except (FedkrError, OSError) as error:
        note(f"There is no report, though the rows are labelled. {error}")
    else:
        print(f"The report, from the pooled figures, is in {report_path}.")
