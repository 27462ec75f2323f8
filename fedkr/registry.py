"""Finding a strategy's code by its name: one of ours, FILE.py:Class, or module:Class."""

import hashlib
import re
import sys
import traceback
from collections.abc import Collection, Sequence
from dataclasses import fields
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from fedkr.errors import FedkrError, format_list
from fedkr.options import Options, flag_name


class BuiltInStrategy(NamedTuple):
    """Named, not imported, so that each side loads only what it needs."""

    server: str
    client: str
    default_query: str = ""  # which an open round leaves unsaid, to save its bytes


_TASK = "clients.task:Task"
_DEEP = BuiltInStrategy(
    "strategies.deep:FederatedDeepClustering", "clients.deep_task:DeepTask", "Training"
)
BUILT_IN = {
    "exact": BuiltInStrategy("strategies.exact:ExactKMeans", _TASK, "Sums"),
    "fkm": BuiltInStrategy("strategies.fkm:FederatedKMeans", _TASK, "LocalStep"),
    "kfed": BuiltInStrategy("strategies.kfed:KFed", _TASK),
    "mixture": BuiltInStrategy(
        "strategies.mixture:MixtureStrategy", "clients.mixture_task:MixtureTask"
    ),
    "dkm": _DEEP,
    "idec": _DEEP,
    "neighbours": _DEEP,
}
# Plug-ins that come with fedkr. Each is written on the public interface alone.
SHIPPED_PLUG_INS = {"fuzzy": "strategies.fuzzy:Fuzzy"}
STRATEGY_NAMES = (*BUILT_IN, *SHIPPED_PLUG_INS)
_GAUSSIAN = "fedkr.core.em.gaussian:GaussianMixture"
_BASE = "strategies.flower_adapter:ClusteringStrategy"
_GIVEN: dict[str, type] = {}  # classes that were passed as objects, which no import may find


def check_name(strategy: str, called: str = "--strategy", known: Sequence[str] = ()) -> None:
    """Nothing is loaded here, because a site checks the names that the server sends."""
    known = known or STRATEGY_NAMES
    if strategy not in known and not re.fullmatch(r".+:[^\W\d]\w*", strategy):
        raise FedkrError(
            f"{called} is {strategy!r}. Choose from {', '.join(known)}, "
            "or give your own as FILE.py:Class or module:Class."
        )


def short_name(strategy: str) -> str:
    """A plug-in is known by its class, since its file lies elsewhere on each machine."""
    return strategy.rpartition(":")[2]


def register_class(strategy: type) -> str:
    _GIVEN[_name_of(strategy)] = strategy
    return _name_of(strategy)


def strategy_class(strategy: str) -> type:
    found = _load(
        BUILT_IN[strategy].server
        if strategy in BUILT_IN
        else SHIPPED_PLUG_INS.get(strategy, strategy)
    )
    if _BASE not in map(_name_of, found.__mro__):
        raise FedkrError(
            f"{strategy} is no fedkr strategy. Derive it from strategies.ArrayStrategy, "
            "from strategies.MixtureStrategy for a mixture, or from another built-in."
        )
    return found


def task_class(strategy: str) -> type:
    """The client's half of a strategy."""
    if strategy in BUILT_IN:
        return _load(BUILT_IN[strategy].client)
    found = strategy_class(strategy)
    if inherited := inherited_built_in(found):
        return task_class(inherited)
    task = getattr(found, "task", None)
    if not isinstance(task, type) or _TASK not in map(_name_of, task.__mro__):
        raise FedkrError(
            f"{strategy} has no client task. Set its `task` to a subclass of clients.ArrayTask."
        )
    return task


def mixture_family(strategy: str) -> Any:
    """The `MixtureModel` that a strategy fits, or None. This loads a plug-in."""
    if strategy in STRATEGY_NAMES:
        return _load(_GAUSSIAN) if strategy == "mixture" else None
    found: Any = strategy_class(strategy)
    return found.family if inherited_built_in(found) == "mixture" else None


def declared_options(strategy: str, taken: Collection[str]) -> type[Options]:
    if strategy in BUILT_IN:
        return Options
    declared = getattr(strategy_class(strategy), "Options", None)
    if not isinstance(declared, type) or not issubclass(declared, Options):
        raise FedkrError(f"The Options of {strategy} must derive from fedkr.options.Options.")
    declared.check_declared()
    for own in fields(declared):
        if own.name in taken:
            raise FedkrError(
                f"{strategy} declares {flag_name(own.name)}, as fedkr does. Rename it."
            )
    return declared


def inherited_built_in(strategy: type) -> str | None:
    """The built-in whose clients serve this class, unless it brings a task of its own."""
    for ancestor in strategy.__mro__:
        if "task" in vars(ancestor):
            return None
        for name, parts in BUILT_IN.items():
            if parts.server == _name_of(ancestor):
                return name
    return None


def underlying_built_in(strategy: str) -> str | None:
    """The built-in that a strategy is, or whose clients it keeps."""
    return strategy if strategy in BUILT_IN else inherited_built_in(strategy_class(strategy))


def importable_name(strategy: str) -> str:
    """A name that finds the same class from any working folder."""
    if strategy in STRATEGY_NAMES:
        return strategy
    place, _, name = strategy.rpartition(":")
    if _is_file(place):
        return f"{Path(place).expanduser().absolute()}:{name}"
    if place == "__main__" or getattr(_module(place), name, None) is not _load(strategy):
        raise FedkrError(
            f"Other processes can't import the class {name}. Put it in a file of its own and "
            f"give FILE.py:{name}, or use the local engine."
        )
    return strategy


def source_code(strategy: str) -> bytes | None:
    """The code of a FILE.py:Class, for a machine that lacks the file."""
    place = strategy.rpartition(":")[0]
    return Path(place).expanduser().read_bytes() if _is_file(place) else None


def import_folder(strategy: str) -> Path | None:
    """What another process needs on its path to import a module:Class."""
    place = strategy.rpartition(":")[0]
    if not place or _is_file(place):
        return None
    top = _module(place.partition(".")[0])
    return Path(next(iter(getattr(top, "__path__", None) or [str(top.__file__)]))).absolute().parent


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__name__}"


def _is_file(place: str) -> bool:
    return place.endswith(".py") or "/" in place or "\\" in place


def _load(reference: str) -> type:
    if reference in _GIVEN:
        return _GIVEN[reference]
    place, _, name = reference.rpartition(":")
    module = _module(place)
    found = getattr(module, name, None)
    if found is None:
        own = [k for k, v in vars(module).items() if _defined_in(v, module)]
        raise FedkrError(f"{place} has no class {name}. It has {format_list(own) or 'none'}.")
    if not isinstance(found, type):
        raise FedkrError(f"{reference} is a {type(found).__name__}, not a class. Name the class.")
    return found


def _defined_in(value: object, module: ModuleType) -> bool:
    return isinstance(value, type) and value.__module__ == module.__name__


def _module(place: str) -> ModuleType:
    try:
        if _is_file(place):
            path = Path(place).expanduser().absolute()
            if not path.is_file() or path.suffix != ".py":
                raise FedkrError(f"There is no Python file {place}. Check the strategy's path.")
            return _run_file(path, path.stat().st_mtime_ns)
        top = place.partition(".")[0]
        if top not in sys.modules and PathFinder.find_spec(top, [str(Path.cwd())]):
            _add_to_path(Path.cwd())  # as `python -m` would
        return import_module(place)
    except FedkrError:
        raise
    except (Exception, SystemExit) as error:  # a user's module can raise anything
        if isinstance(error, ModuleNotFoundError) and f"{place}.".startswith(f"{error.name}."):
            raise FedkrError(
                f"There is no module {place}. Install it, or give the strategy as FILE.py:Class."
            ) from None
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" in line {frame.lineno}" for frame in frames if frame.name == "<module>"]
        raise FedkrError(
            f"{place} failed to load{''.join(lines[:1])}: {type(error).__name__}: {error}. "
            "Correct it there."
        ) from None


@cache
def _run_file(path: Path, changed: int) -> ModuleType:
    """Once for each version of the file, so that a notebook sees an edit."""
    name = f"fedkr_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    _add_to_path(path.parent)  # for the files beside it
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _add_to_path(folder: Path) -> None:
    """At the end, where it hides nothing."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
