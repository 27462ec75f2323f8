"""Read stored JSON as the type that declares it. It may be damaged, or come from a server."""

import json
from functools import cache
from typing import Any, TypeVar, cast

T = TypeVar("T")


def validate_json_as(cls: type[T], stored: Any) -> T:
    """Turn parsed JSON into an instance of `cls`, and leave out any keys that it does not declare.

    This raises ValueError unless each value is finite and of its declared type.
    """
    text = json.dumps(stored, allow_nan=False)
    adapter = _type_adapter(cast(Any, cls))
    return adapter.validate_json(text, strict=True)


@cache
def _type_adapter(cls: Any) -> Any:
    from pydantic import TypeAdapter  # slow to load, and most commands do without it

    return TypeAdapter(cls)
