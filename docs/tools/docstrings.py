"""Griffe extensions, which fit our docstrings to the reference."""

import inspect
import re
from typing import Any

from griffe import Class, Docstring, Extension, Object, dynamic_import


class HeadedExamples(Extension):
    def on_instance(self, *, obj: Object, **_: Any) -> None:
        """Without the heading, Markdown takes >>> for a quotation."""
        if obj.docstring and "Examples\n---" not in (text := obj.docstring.value):
            obj.docstring.value = re.sub(r"(?m)^(?=>>> )", "Examples\n--------\n", text, count=1)


class AsImported(Extension):
    def on_class_members(self, *, cls: Class, **_: Any) -> None:
        """An estimator's defaults are named constants, and its docstring may be put together."""
        if not cls.path.startswith("fedkr.estimators."):
            return
        imported = dynamic_import(cls.path)
        if "__doc__" in cls.members:
            cls.docstring = Docstring(imported.__doc__, parent=cls)
        if "__init__" in cls.members:
            for name, own in inspect.signature(imported).parameters.items():
                if own.default is not own.empty:
                    cls.members["__init__"].parameters[name].default = repr(own.default)
