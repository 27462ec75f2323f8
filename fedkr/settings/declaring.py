"""Declare what an option of a run has besides its value: a section in the help, and traits."""

from dataclasses import Field, field, fields
from enum import Enum, Flag, auto
from functools import cache, partial
from typing import Any

from fedkr.options import option


class HelpSection(Enum):
    """A section is a heading of --help-all and of the manual. They come in this order."""

    COMMON = "common options"
    COLUMNS = "columns and missing values"
    STUDY = "the study"
    SEARCH = "the model and its search"
    SPLITTING = "splitting the rows, and scoring"
    PRIVACY = "privacy"
    DEMANDS = "this site's demands"
    FAULTS = "sampling and faults"
    ENGINE = "where it runs"
    LAYOUT = "how a file is laid out, where that can't be detected"
    DEEP = "deep strategies (dkm, idec and neighbours)"


class OptionTrait(Flag):
    """A trait says how a resume, a comparison, a deployment or a plug-in treats an option."""

    NONE = 0
    # It may change when a run is resumed, since the rounds so far would have been the same.
    MAY_CHANGE_ON_RESUME = auto()
    # `compare` sets it for each of its runs.
    SET_BY_COMPARE = auto()
    # It is for a study, which a comparison does not make.
    STUDY_ONLY = auto()
    # `serve` has no use for it.
    SIMULATION_ONLY = auto()
    # It says how a file is laid out, which only the site can know.
    FILE_LAYOUT = auto()
    # A node takes it from its own config alone, like all of privacy.
    NOT_FROM_THE_SERVER = auto()
    # With it, a run can narrow a site's choice of columns.
    NAMES_COLUMNS = auto()
    # It says how a value is read, in any layout.
    VALUE_PARSING = auto()
    # A plug-in that is older than it may have an option of the same name, and keeps that.
    YIELDS_TO_PLUG_IN = auto()


def _option_in(
    section: HelpSection,
    default: Any,
    help: str,
    *,
    traits: OptionTrait = OptionTrait.NONE,
    **limits: Any,
) -> Any:
    """Declare an `option` that has a section and traits. `limits` are that function's keywords."""
    metadata = option(default, help, **limits).metadata
    return field(default=default, metadata={**metadata, "section": section, "traits": traits})


# Each of these declares an option in one section.
common_option = partial(_option_in, HelpSection.COMMON)
column_option = partial(_option_in, HelpSection.COLUMNS)
study_option = partial(_option_in, HelpSection.STUDY)
search_option = partial(_option_in, HelpSection.SEARCH)
split_option = partial(_option_in, HelpSection.SPLITTING)
privacy_option = partial(_option_in, HelpSection.PRIVACY)
demand_option = partial(_option_in, HelpSection.DEMANDS)
fault_option = partial(_option_in, HelpSection.FAULTS)
engine_option = partial(_option_in, HelpSection.ENGINE)
layout_option = partial(_option_in, HelpSection.LAYOUT)
deep_option = partial(_option_in, HelpSection.DEEP)


def options_by_section(options: list[Field[Any]]) -> dict[HelpSection, list[Field[Any]]]:
    """Group options by section, and leave out the sections that have none.

    An option that names no section is a common one.
    """
    sections: dict[HelpSection, list[Field[Any]]] = {section: [] for section in HelpSection}
    for declared in options:
        section = declared.metadata.get("section", HelpSection.COMMON)
        sections[section].append(declared)
    return {section: members for section, members in sections.items() if members}


@cache  # a site asks with every message
def option_names_with(trait: OptionTrait, options_class: type) -> tuple[str, ...]:
    """Return the names of the options that have a trait, or any of several joined by `|`."""
    return tuple(
        declared.name for declared in fields(options_class) if declared.metadata["traits"] & trait
    )


def config_keys_with(trait: OptionTrait, options_class: type) -> list[str]:
    """Return the run config's keys for the options that have a trait, or any of several."""
    return [name.replace("_", "-") for name in option_names_with(trait, options_class)]
