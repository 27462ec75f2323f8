"""Fill in the defaults that a command has and a run config lacks.

`simulate`, `serve` and `fit` add some for a study, and the model of --init brings others.
"""

from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from fedkr.data.features.warm_start import load_warm_start_model
from fedkr.data.names import column_key, split_option_list
from fedkr.data.sites.bounds import is_range, read_bounds, undeclared_levels_error
from fedkr.errors import FedkrError
from fedkr.limits import format_sets
from fedkr.notes import note
from fedkr.options import flag_name, format_list_option
from fedkr.settings import Settings, strategy_options_class
from fedkr.settings.declaring import OptionTrait, config_keys_with
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder

# The --tol of a run whose start leaves its rounds little to do: one with --init, or with a range of
# sizes. Smaller is more exact, and takes more rounds.
_TOL_AFTER_GOOD_START = 1e-5


def make_run_settings(**options: Any) -> Settings:
    """Make the settings of a federated run from the options of a command or a Python call.

    Unlike a run config, a command profiles by default.
    """
    strategy = Settings(strategy=options.get("strategy") or Settings.strategy).strategy
    plug_in_options = {option.name for option in fields(strategy_options_class(strategy))}
    if options.get("init") and "init" not in plug_in_options:
        options = with_warm_start_options(options)
        if load_warm_start_model(options["init"]).mixture_kind:
            options["strategy"] = options.get("strategy") or "mixture"

    settings = Settings.make(**options)
    check_describe_has_profile(settings.profile, settings.describe)
    if options.get("alpha") and settings.partition != "dirichlet":
        note("--alpha has no effect here. For skewed labels, add --partition dirichlet.")
    settings = with_declared_levels(settings)

    has_good_start = settings.init or len(settings.size_range) > 1
    has_stopping_rule = settings.epsilon or options.get("rounds") or "tol" in options
    if has_good_start and not has_stopping_rule:
        settings = replace(settings, tol=_TOL_AFTER_GOOD_START)

    if _resumes_run_without_profile(settings):
        return settings
    return replace(settings, profile=settings.profile or "auto")


def check_describe_has_profile(profile: str | None, describe: str | None) -> None:
    """Refuse --describe if the profile, which would describe those columns, is off."""
    if profile == "off" and describe:
        raise FedkrError("--describe is for the profile, which is off. Use --exclude instead.")


def with_declared_levels(settings: Settings) -> Settings:
    """Add to --categorical each used column whose levels the table of --bounds declares."""
    if not settings.bounds:
        return settings
    if settings.prepare == "unit" and is_range(settings.bounds) and settings.bounds != "-1:1":
        note("Rows of length 1 lie within -1:1, so --prepare unit passes over these --bounds.")

    declared_levels = read_bounds(settings.bounds).levels
    if not declared_levels:
        if settings.categorical:
            raise undeclared_levels_error("--categorical")
        return settings

    features = _column_keys(settings.features)
    described = _column_keys(settings.describe)
    excluded = _column_keys(settings.exclude)
    categorical = _column_keys(settings.categorical)
    role_columns = (settings.label, settings.site, settings.group, settings.person)
    accounted_for = categorical | excluded | {column_key(name) for name in role_columns if name}

    added = [key for key in declared_levels if key not in accounted_for]
    if features:
        added = [key for key in added if key in features or key in described]
    all_categorical = format_list_option([*split_option_list(settings.categorical), *added])
    return replace(settings, categorical=all_categorical or None)


def with_warm_start_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, filled in with those that the model of `init` calls for.

    The model fixes the sets, the aggregator and the scaling. Its way of reading the columns holds
    only where the options are silent.
    """
    explicit = {name: value for name, value in options.items() if value is not None}
    if not isinstance(explicit["init"], str | PathLike):
        raise FedkrError("init is the path of a model or a run folder. Save the model first.")
    path = str(Path(explicit["init"]).expanduser().absolute())
    saved = load_warm_start_model(path)

    fixed = {"sets": format_sets(saved.model.sizes), "aggregator": saved.model.aggregator}
    _check_fixed_options(explicit, fixed, saved)

    schema = saved.schema
    defaults = _reading_defaults(saved)
    column_names = schema.columns or tuple(map(str, schema.column_positions))
    if schema.columns or schema.positions:
        defaults["features"] = format_list_option(column_names)
    if schema.levels:
        in_model = format_list_option(column_names[column] for column in schema.levels)
        further = Settings(categorical=explicit.get("categorical")).categorical
        explicit["categorical"] = f"{in_model},{further}" if further else in_model

    # The model's scaling holds, so the sites need not tell theirs.
    return defaults | explicit | fixed | {"init": path, "scale": "none"}


def _check_fixed_options(
    explicit: dict[str, Any], fixed: dict[str, str], saved: SavedModel
) -> None:
    """Refuse an option that contradicts what the model of --init fixes."""
    # Settings puts each value into its standard form, so that the two can be compared.
    values: dict[str, Any] = {name: explicit.get(name, value) for name, value in fixed.items()}
    requested = Settings(**values)
    for name, value in fixed.items():
        if getattr(requested, name) != value:
            message = f"The model of --init has {flag_name(name)} {value}. Leave that out."
            if saved.other_sizes:
                message += " For another of its sizes, give that folder under sizes/."
            raise FedkrError(message)


def _reading_defaults(saved: SavedModel) -> dict[str, Any]:
    """Return the options under which rows are parsed and prepared as the model's rows were."""
    parsing_keys = config_keys_with(OptionTrait.VALUE_PARSING, Settings)
    defaults: dict[str, Any] = {
        key.replace("-", "_"): value
        for key, value in saved.reading_options.items()
        if key in parsing_keys
    }
    if saved.schema.keeps_gaps:
        defaults["missing"] = "keep"
    defaults["prepare"] = saved.schema.preparation
    if saved.details.get("site_effects"):
        defaults["site_effects"] = True
    return defaults


def _column_keys(list_option: str | None) -> set[str]:
    return {column_key(name) for name in split_option_list(list_option)}


def _resumes_run_without_profile(settings: Settings) -> bool:
    """Say whether this resumes a run without --profile, to which its sites may not have agreed."""
    if not (settings.resume and settings.out):
        return False
    if not Path(settings.out, "config.json").expanduser().exists():
        return False
    saved_settings = RunFolder(settings.out).read_config()["settings"]
    return not saved_settings.get("profile")
