"""The defaults that `simulate`, `serve` and `fit` add for a study, and those that --init brings."""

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
from fedkr.storage.run_folder import RunFolder

_SETTLED = 1e-5  # the --tol of a run whose start leaves its rounds little to do


def make_run_settings(**options: Any) -> Settings:
    """Unlike a run config, a command profiles by default."""
    named = Settings(strategy=options.get("strategy") or Settings.strategy).strategy
    plug_ins = {own.name for own in fields(strategy_options_class(named))}
    if options.get("init") and "init" not in plug_ins:
        options = with_warm_start_options(options)
        if load_warm_start_model(options["init"]).mixture_kind:
            options["strategy"] = options.get("strategy") or "mixture"
    settings = Settings.make(**options)
    check_describe_has_profile(settings.profile, settings.describe)
    if options.get("alpha") and settings.partition != "dirichlet":
        note("--alpha has no effect here. For skewed labels, add --partition dirichlet.")
    settings = with_declared_levels(settings)
    settles = settings.init or len(settings.size_range) > 1
    if settles and not (settings.epsilon or options.get("rounds") or "tol" in options):
        settings = replace(settings, tol=_SETTLED)
    return (
        settings
        if _goes_on_without(settings)
        else replace(settings, profile=settings.profile or "auto")
    )


def with_declared_levels(settings: Settings) -> Settings:
    """A column whose levels the table of --bounds declares is --categorical, if it is used."""
    if not settings.bounds:
        return settings
    if settings.prepare == "unit" and is_range(settings.bounds) and settings.bounds != "-1:1":
        note("Rows of length 1 lie within -1:1, so --prepare unit passes over these --bounds.")
    if not (declared := read_bounds(settings.bounds).levels):
        if settings.categorical:
            raise undeclared_levels_error("--categorical")
        return settings
    features, described, excluded, known = (
        set(map(column_key, split_option_list(own)))
        for own in (settings.features, settings.describe, settings.exclude, settings.categorical)
    )
    roles = settings.label, settings.site, settings.group, settings.person
    known |= excluded | {column_key(name) for name in roles if name}
    more = [k for k in declared if k not in known and (not features or k in features | described)]
    return replace(
        settings,
        categorical=format_list_option([*split_option_list(settings.categorical), *more]) or None,
    )


def _goes_on_without(settings: Settings) -> bool:
    """Whether it resumes a run that had no --profile, to which its sites may never have agreed."""
    if not (
        settings.resume and settings.out and Path(settings.out, "config.json").expanduser().exists()
    ):
        return False
    return not RunFolder(settings.out).read_config()["settings"].get("profile")


def check_describe_has_profile(profile: str | None, describe: str | None) -> None:
    if profile == "off" and describe:
        raise FedkrError("--describe is for the profile, which is off. Use --exclude instead.")


def with_warm_start_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options, and where they are silent, those that the model of `init` calls for."""
    given = {name: value for name, value in options.items() if value is not None}
    if not isinstance(given["init"], str | PathLike):
        raise FedkrError("init is the path of a model or a run folder. Save the model first.")
    saved = load_warm_start_model(path := str(Path(given["init"]).expanduser().absolute()))
    model, schema = saved.model, saved.schema
    fixed = {"sets": format_sets(model.sizes), "aggregator": model.aggregator}
    asked = Settings(**{name: given.get(name, value) for name, value in fixed.items()})
    for name in (name for name in fixed if getattr(asked, name) != fixed[name]):
        other = (
            " For another of its sizes, give that folder under sizes/." if saved.other_sizes else ""
        )
        raise FedkrError(
            f"The model of --init has {flag_name(name)} {fixed[name]}. Leave that out.{other}"
        )
    carried = config_keys_with(OptionTrait.VALUE_PARSING, Settings)
    usual = {key.replace("-", "_"): v for key, v in saved.reading_options.items() if key in carried}
    usual |= {"missing": "keep"} if schema.keeps_gaps else {}
    usual |= {"prepare": schema.preparation}
    usual |= {"site_effects": True} if saved.details.get("site_effects") else {}
    names = schema.columns or tuple(map(str, schema.column_positions))
    if schema.columns or schema.positions:
        usual["features"] = format_list_option(names)
    if schema.levels:
        words = format_list_option(names[at] for at in schema.levels)
        more = Settings(categorical=given.get("categorical")).categorical
        given["categorical"] = f"{words},{more}" if more else words
    # The model's scaling holds, so the sites need not tell theirs.
    return usual | given | fixed | {"init": path, "scale": "none"}
