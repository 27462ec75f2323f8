"""Reading stored JSON as the type that declares it. It may be damaged, or come from a server."""

import json
from functools import cache
from typing import Any, TypeVar, cast

T = TypeVar("T")


def validate_json_as(kind: type[T], stored: Any) -> T:
    """Raises ValueError unless each value is finite and of its type. Unknown keys are left out."""
    text = json.dumps(stored, allow_nan=False)
    return _adapter(cast(Any, kind)).validate_json(text, strict=True)


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import TypeAdapter  # slow to load, and most commands do without it

    return TypeAdapter(kind)
