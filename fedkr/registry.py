"""Find a strategy's code by its name: one of ours, FILE.py:Class, or module:Class.

A reference such as "strategies.exact:ExactKMeans" has a location, which is a module or a file, and
after the last colon the name of a class. Nothing is imported until its class is asked for.
"""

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
    """A built-in strategy has a class for the server, and a task for the clients.

    Both are named, not imported, so that each side loads only what it needs.
    """

    server: str
    client: str
    default_query: str = ""  # the query that an open round leaves unsaid, to save its bytes


_BASE_STRATEGY = "strategies.flower_adapter:ClusteringStrategy"
_BASE_TASK = "clients.task:Task"
_GAUSSIAN_MIXTURE = "fedkr.core.em.gaussian:GaussianMixture"
_DEEP_STRATEGY = BuiltInStrategy(
    "strategies.deep:FederatedDeepClustering", "clients.deep_task:DeepTask", "Training"
)

BUILT_IN = {
    "exact": BuiltInStrategy("strategies.exact:ExactKMeans", _BASE_TASK, "Sums"),
    "fkm": BuiltInStrategy("strategies.fkm:FederatedKMeans", _BASE_TASK, "LocalStep"),
    "kfed": BuiltInStrategy("strategies.kfed:KFed", _BASE_TASK),
    "mixture": BuiltInStrategy(
        "strategies.mixture:MixtureStrategy", "clients.mixture_task:MixtureTask"
    ),
    "dkm": _DEEP_STRATEGY,
    "idec": _DEEP_STRATEGY,
    "neighbours": _DEEP_STRATEGY,
}
# Plug-ins that come with fedkr. Each is written on the public interface alone.
SHIPPED_PLUG_INS = {"fuzzy": "strategies.fuzzy:Fuzzy"}
STRATEGY_NAMES = (*BUILT_IN, *SHIPPED_PLUG_INS)

# Classes that were passed as objects, which no import may find, by their references.
_registered_classes: dict[str, type] = {}


def check_name(strategy: str, option_name: str = "--strategy", known: Sequence[str] = ()) -> None:
    """Refuse a name that is neither a `known` one, by default any of ours, nor a reference.

    Nothing is loaded here, because a site checks the names that the server sends.
    """
    known = known or STRATEGY_NAMES
    if strategy not in known and not re.fullmatch(r".+:[^\W\d]\w*", strategy):
        raise FedkrError(
            f"{option_name} is {strategy!r}. Choose from {', '.join(known)}, "
            "or give your own as FILE.py:Class or module:Class."
        )


def short_name(strategy: str) -> str:
    """Return a strategy's name without its file or module.

    A plug-in is known by its class, since its file lies elsewhere on each machine.
    """
    return strategy.rpartition(":")[2]


def register_class(strategy: type) -> str:
    """Remember a class that was passed as an object, and return the name that now finds it."""
    reference = _reference_to(strategy)
    _registered_classes[reference] = strategy
    return reference


def strategy_class(strategy: str) -> type:
    """Load the server's half of a strategy."""
    if strategy in BUILT_IN:
        reference = BUILT_IN[strategy].server
    else:
        reference = SHIPPED_PLUG_INS.get(strategy, strategy)

    server_class = _load_class(reference)
    if not _derives_from(server_class, _BASE_STRATEGY):
        raise FedkrError(
            f"{strategy} is no fedkr strategy. Derive it from strategies.ArrayStrategy, "
            "from strategies.MixtureStrategy for a mixture, or from another built-in."
        )
    return server_class


def task_class(strategy: str) -> type:
    """Load the client's half of a strategy."""
    if strategy in BUILT_IN:
        return _load_class(BUILT_IN[strategy].client)

    server_class = strategy_class(strategy)
    if built_in := inherited_built_in(server_class):
        return task_class(built_in)

    task = getattr(server_class, "task", None)
    if not isinstance(task, type) or not _derives_from(task, _BASE_TASK):
        raise FedkrError(
            f"{strategy} has no client task. Set its `task` to a subclass of clients.ArrayTask."
        )
    return task


def mixture_family(strategy: str) -> Any:
    """Return the `MixtureModel` class that a strategy fits, or None. This loads a plug-in."""
    if strategy in STRATEGY_NAMES:
        return _load_class(_GAUSSIAN_MIXTURE) if strategy == "mixture" else None
    server_class: Any = strategy_class(strategy)
    return server_class.family if inherited_built_in(server_class) == "mixture" else None


def declared_options(strategy: str, reserved_names: Collection[str]) -> type[Options]:
    """Return the class of a plug-in's own options, none of which may have a reserved name.

    A built-in gets the empty `Options`, since its options are among the run's settings.
    """
    if strategy in BUILT_IN:
        return Options

    options_class = getattr(strategy_class(strategy), "Options", None)
    if not isinstance(options_class, type) or not issubclass(options_class, Options):
        raise FedkrError(f"The Options of {strategy} must derive from fedkr.options.Options.")
    options_class.check_declared()
    for declared in fields(options_class):
        if declared.name in reserved_names:
            raise FedkrError(
                f"{strategy} declares {flag_name(declared.name)}, as fedkr does. Rename it."
            )
    return options_class


def inherited_built_in(strategy: type) -> str | None:
    """Return the built-in whose clients serve this class, or None if it brings its own task."""
    for ancestor in strategy.__mro__:
        if "task" in vars(ancestor):
            return None
        for name, built_in in BUILT_IN.items():
            if built_in.server == _reference_to(ancestor):
                return name
    return None


def underlying_built_in(strategy: str) -> str | None:
    """Return the built-in that a strategy is, or whose clients it keeps, or else None."""
    return strategy if strategy in BUILT_IN else inherited_built_in(strategy_class(strategy))


def importable_name(strategy: str) -> str:
    """Return a name by which another process finds the same class, from any working folder."""
    if strategy in STRATEGY_NAMES:
        return strategy

    location, _, name = strategy.rpartition(":")
    if _is_file(location):
        return f"{Path(location).expanduser().absolute()}:{name}"
    if location != "__main__":
        imported_class = getattr(_load_module(location), name, None)
        if imported_class is _load_class(strategy):
            return strategy
    raise FedkrError(
        f"Other processes can't import the class {name}. Put it in a file of its own and "
        f"give FILE.py:{name}, or use the local engine."
    )


def source_code(strategy: str) -> bytes | None:
    """Return the code of a FILE.py:Class, for a machine that lacks the file, or else None."""
    location = strategy.rpartition(":")[0]
    return Path(location).expanduser().read_bytes() if _is_file(location) else None


def import_folder(strategy: str) -> Path | None:
    """Return the folder that another process needs on its path for a module:Class, or else None."""
    location = strategy.rpartition(":")[0]
    if not location or _is_file(location):
        return None

    top_module = _load_module(location.partition(".")[0])
    package_folders = getattr(top_module, "__path__", None)
    path = next(iter(package_folders)) if package_folders else str(top_module.__file__)
    return Path(path).absolute().parent


def _reference_to(cls: type) -> str:
    return f"{cls.__module__}:{cls.__name__}"


def _derives_from(cls: type, base_reference: str) -> bool:
    """Test for a subclass by name, since the base classes lie in packages above this one."""
    return base_reference in map(_reference_to, cls.__mro__)


def _is_file(location: str) -> bool:
    """Tell a file's path from a module's name, by the text alone."""
    return location.endswith(".py") or "/" in location or "\\" in location


def _is_class_defined_in(value: object, module: ModuleType) -> bool:
    return isinstance(value, type) and value.__module__ == module.__name__


def _load_class(reference: str) -> type:
    if reference in _registered_classes:
        return _registered_classes[reference]

    location, _, name = reference.rpartition(":")
    module = _load_module(location)
    loaded = getattr(module, name, None)
    if loaded is None:
        names = [key for key, value in vars(module).items() if _is_class_defined_in(value, module)]
        raise FedkrError(f"{location} has no class {name}. It has {format_list(names) or 'none'}.")
    if not isinstance(loaded, type):
        raise FedkrError(f"{reference} is a {type(loaded).__name__}, not a class. Name the class.")
    return loaded


def _load_module(location: str) -> ModuleType:
    """Run a file or import a module, and turn any failure into an error of one line."""
    try:
        if _is_file(location):
            path = Path(location).expanduser().absolute()
            if not path.is_file() or path.suffix != ".py":
                raise FedkrError(f"There is no Python file {location}. Check the strategy's path.")
            return _run_file(path, path.stat().st_mtime_ns)

        top_name = location.partition(".")[0]
        if top_name not in sys.modules and PathFinder.find_spec(top_name, [str(Path.cwd())]):
            _add_to_path(Path.cwd())  # as `python -m` would
        return import_module(location)
    except FedkrError:
        raise
    except (Exception, SystemExit) as error:  # a user's module can raise anything
        raise FedkrError(_describe_load_failure(location, error)) from None


def _describe_load_failure(location: str, error: BaseException) -> str:
    # The missing module must be this one or a package above it, and not one that it imports.
    if isinstance(error, ModuleNotFoundError) and f"{location}.".startswith(f"{error.name}."):
        return f"There is no module {location}. Install it, or give the strategy as FILE.py:Class."

    frames = traceback.extract_tb(error.__traceback__)
    line_numbers = [frame.lineno for frame in frames if frame.name == "<module>"]
    in_line = f" in line {line_numbers[0]}" if line_numbers else ""
    return f"{location} failed to load{in_line}: {type(error).__name__}: {error}. Correct it there."


@cache
def _run_file(path: Path, modified_ns: int) -> ModuleType:
    """Run a file as a module, once for each version of it, so that a notebook sees an edit.

    `modified_ns` serves only as part of the cache's key.
    """
    name = f"fedkr_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = spec_from_file_location(name, path)
    assert spec is not None
    module = module_from_spec(spec)
    sys.modules[name] = module

    _add_to_path(path.parent)  # for the files beside it
    code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    exec(code, vars(module))
    return module


def _add_to_path(folder: Path) -> None:
    """Add a folder to the end of the import path, where it hides nothing."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
