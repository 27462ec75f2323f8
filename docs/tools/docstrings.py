"""Fit our docstrings to the manual's reference, with extensions of Griffe."""

import inspect
import re
from typing import Any

from griffe import Class, Docstring, Extension, Object, dynamic_import


class HeadedExamples(Extension):
    """This extension heads a docstring's examples, or Markdown would take >>> for a quotation."""

    def on_instance(self, *, obj: Object, **_: Any) -> None:
        """Put a heading above the object's first example, unless it has one."""
        if not obj.docstring:
            return
        text = obj.docstring.value
        if "Examples\n---" not in text:
            obj.docstring.value = re.sub(r"(?m)^(?=>>> )", "Examples\n--------\n", text, count=1)


class AsImported(Extension):
    """This extension shows an estimator as Python imports it, and not as its source reads.

    An estimator's defaults are named constants, and its docstring may be put together.
    """

    def on_class_members(self, *, cls: Class, **_: Any) -> None:
        """Take an estimator's docstring and defaults from the imported class."""
        if not cls.path.startswith("fedkr.estimators."):
            return
        imported = dynamic_import(cls.path)
        if "__doc__" in cls.members:
            cls.docstring = Docstring(imported.__doc__, parent=cls)
        if "__init__" in cls.members:
            for name, parameter in inspect.signature(imported).parameters.items():
                if parameter.default is not parameter.empty:
                    cls.members["__init__"].parameters[name].default = repr(parameter.default)
