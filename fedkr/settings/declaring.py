"""What an option of a run declares besides its value: its section in the help, and its traits."""

from dataclasses import Field, field, fields
from enum import Enum, Flag, auto
from functools import cache, partial
from typing import Any

from fedkr.options import option


class Section(Enum):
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


class Trait(Flag):
    """How an option is treated by a resume, a comparison, a deployment or a plug-in."""

    NONE = 0
    FREE_ON_RESUME = auto()  # it may change, since the rounds so far would have been the same
    SET_BY_COMPARE = auto()  # for each of its runs
    OF_A_STUDY = auto()  # which a comparison does not make
    SIMULATED = auto()  # `serve` has no use for it
    SITES_OWN = auto()  # it says how a file is laid out, which only the site can know
    NOT_FROM_THE_SERVER = auto()  # a node takes it from its own config alone, like all of privacy
    NAMES_COLUMNS = auto()  # with it, a run can narrow a site's choice of columns
    OF_THE_VALUES = auto()  # it says how a cell is read, in any layout
    NEW = auto()  # a plug-in that is older may have an option of its name, and keeps that


def _option_in(
    section: Section, default: Any, help: str, *, traits: Trait = Trait.NONE, **limits: Any
) -> Any:
    about = option(default, help, **limits).metadata
    return field(default=default, metadata={**about, "section": section, "traits": traits})


common_option = partial(_option_in, Section.COMMON)
column_option = partial(_option_in, Section.COLUMNS)
study_option = partial(_option_in, Section.STUDY)
search_option = partial(_option_in, Section.SEARCH)
split_option = partial(_option_in, Section.SPLITTING)
privacy_option = partial(_option_in, Section.PRIVACY)
demand_option = partial(_option_in, Section.DEMANDS)
fault_option = partial(_option_in, Section.FAULTS)
engine_option = partial(_option_in, Section.ENGINE)
layout_option = partial(_option_in, Section.LAYOUT)
deep_option = partial(_option_in, Section.DEEP)


def by_section(declared: list[Field[Any]]) -> dict[Section, list[Field[Any]]]:
    """The options in each section that has some. One that names none is a common one."""
    sections: dict[Section, list[Field[Any]]] = {section: [] for section in Section}
    for each in declared:
        sections[each.metadata.get("section", Section.COMMON)].append(each)
    return {section: members for section, members in sections.items() if members}


@cache  # a site asks with every message
def names_with(trait: Trait, options: type) -> tuple[str, ...]:
    """The names of the options that have a trait, or any of several."""
    return tuple(each.name for each in fields(options) if each.metadata["traits"] & trait)


def keys_with(trait: Trait, options: type) -> list[str]:
    """The same, as the keys of a run config."""
    return [name.replace("_", "-") for name in names_with(trait, options)]
