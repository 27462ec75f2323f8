"""What an option of a run declares besides its value: its section in the help, and its traits."""

from dataclasses import Field, field, fields
from enum import Enum, Flag, auto
from functools import cache, partial
from typing import Any

from fedkr.options import option


class HelpSection(Enum):
    """The headings of --help-all and of the manual, in their order."""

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
    """How an option is treated by a resume, a comparison, a deployment or a plug-in."""

    NONE = 0
    MAY_CHANGE_ON_RESUME = auto()  # it may change, since the rounds so far would have been the same
    SET_BY_COMPARE = auto()  # for each of its runs
    STUDY_ONLY = auto()  # which a comparison does not make
    SIMULATION_ONLY = auto()  # `serve` has no use for it
    FILE_LAYOUT = auto()  # it says how a file is laid out, which only the site can know
    NOT_FROM_THE_SERVER = auto()  # a node takes it from its own config alone, like all of privacy
    NAMES_COLUMNS = auto()  # with it, a run can narrow a site's choice of columns
    VALUE_PARSING = auto()  # it says how a cell is read, in any layout
    YIELDS_TO_PLUG_IN = (
        auto()
    )  # a plug-in that is older may have an option of its name, and keeps that


def _option_in(
    section: HelpSection,
    default: Any,
    help: str,
    *,
    traits: OptionTrait = OptionTrait.NONE,
    **limits: Any,
) -> Any:
    about = option(default, help, **limits).metadata
    return field(default=default, metadata={**about, "section": section, "traits": traits})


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


def options_by_section(declared: list[Field[Any]]) -> dict[HelpSection, list[Field[Any]]]:
    """The options in each section that has some. One that names none is a common one."""
    sections: dict[HelpSection, list[Field[Any]]] = {section: [] for section in HelpSection}
    for each in declared:
        sections[each.metadata.get("section", HelpSection.COMMON)].append(each)
    return {section: members for section, members in sections.items() if members}


@cache  # a site asks with every message
def option_names_with(trait: OptionTrait, options: type) -> tuple[str, ...]:
    """The names of the options that have a trait, or any of several."""
    return tuple(each.name for each in fields(options) if each.metadata["traits"] & trait)


def config_keys_with(trait: OptionTrait, options: type) -> list[str]:
    """The same, as the keys of a run config."""
    return [name.replace("_", "-") for name in option_names_with(trait, options)]
