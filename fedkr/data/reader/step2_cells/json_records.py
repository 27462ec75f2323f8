"""Read JSON: a list of records, a record on each line, or a table as pandas writes it.

A file in LEAF's layout is handed to `leaf`, and then neither pandas nor Arrow is loaded.
"""

import json
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.step2_cells import leaf
from fedkr.data.table import Table
from fedkr.errors import FedkrError

if TYPE_CHECKING:
    from fedkr.data.reader.shared.sheet import Sheet

# One row's values, by the names of their columns.
_Record = dict[str, Any]

_NOT_SPACE = re.compile(r"\S")
_HINT = 'Give records such as {"age": 30, "mass": 70}, in one list or one on each line.'


def read(source: SourceFile, context: ReadContext) -> "Table | Sheet":
    """Read the records as a table in memory, in which an absent value is a gap."""
    if leaf.is_leaf_file(source.path):
        return leaf.read(source, context)
    import pandas as pd

    from fedkr.data.reader.step2_cells import in_memory

    records = _read_records(source, context)
    frame = pd.DataFrame(_records_to_columns(records, source.name), dtype=object)
    return in_memory.read(frame, source.name, context.settings)


def _read_records(source: SourceFile, context: ReadContext) -> list[_Record]:
    """Parse the file into a flat record for each row."""
    from fedkr.data.reader.step2_cells import dialect, text

    try:
        encoding = dialect.candidate_encodings(source, context)[0]
        values = list(_parse_values(b"".join(text.utf8_blocks(source, encoding)).decode()))
        is_by_line = source.suffix != ".json" and all(isinstance(value, dict) for value in values)
        rows = values if is_by_line else _find_rows(values)
        return [_flat_record(row, source.name) for row in rows]
    except json.JSONDecodeError as error:
        raise FedkrError(f"{source.name}, line {error.lineno} is no valid JSON. {_HINT}") from None
    except (UnicodeError, LookupError):
        raise FedkrError(
            f"{source.name} is not UTF-8. Name its encoding with --encoding."
        ) from None
    except (TypeError, RecursionError):
        raise FedkrError(
            f"{source.name} holds no records, and is not in LEAF's layout. {_HINT}"
        ) from None


def _parse_values(text: str) -> Iterator[Any]:
    """Yield the JSON values that follow one another in the text."""
    decoder = json.JSONDecoder()
    position = 0
    while start := _NOT_SPACE.search(text, position):
        value, position = decoder.raw_decode(text, start.start())
        yield value


def _find_rows(values: list[Any]) -> list[Any]:
    """Return the rows among a file's values: each is one, unless a lone value holds them all."""
    if len(values) == 1 and isinstance(values[0], list):
        return values[0]
    if len(values) == 1 and isinstance(values[0], dict):
        return _rows_of_object(values[0])
    return values


def _rows_of_object(content: dict[str, Any]) -> list[Any]:
    """Return the rows of a file that is one JSON object. Raise TypeError if they are unclear."""
    # pandas writes this with orient="split".
    if {"columns", "data"} <= content.keys():
        return [dict(zip(content["columns"], row, strict=False)) for row in content["data"]]

    lists = [value for value in content.values() if isinstance(value, list)]
    record_lists = [items for items in lists if items and isinstance(items[0], dict)]
    if len(record_lists) == 1:
        return record_lists[0]

    is_list_for_each_column = len(lists) == len(content) and len(set(map(len, lists))) == 1
    if is_list_for_each_column:
        return [dict(zip(content, row, strict=True)) for row in zip(*lists, strict=True)]

    # pandas writes objects in an object with orient="columns" or "index". The keys of its usual
    # index are numbers, which tells the rows from the columns.
    if content and all(isinstance(value, dict) for value in content.values()):
        inner_keys = list(dict.fromkeys(key for inner in content.values() for key in inner))
        inner_keys_are_numbers = all(map(str.isdecimal, inner_keys))
        outer_keys_are_numbers = all(map(str.isdecimal, content))
        if inner_keys_are_numbers and not outer_keys_are_numbers:
            return [{name: inner.get(key) for name, inner in content.items()} for key in inner_keys]
        if outer_keys_are_numbers and not inner_keys_are_numbers:
            return list(content.values())

    if not content or any(isinstance(value, list | dict) for value in content.values()):
        raise TypeError("rows and columns can't be told apart")
    return [content]


def _flat_record(row: Any, source: str) -> _Record:
    record: _Record = {}
    for name, value in _flatten(row):
        if name in record:
            raise FedkrError(f"{source} has two values called {name!r} in a record. Rename one.")
        record[name] = value
    return record


def _flatten(row: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a row's values with their names, such as `vitals.pulse` in a nested record.

    The values of a row that is a list are named by their indices.
    """
    if isinstance(row, list):
        row = dict(enumerate(row))
    if not isinstance(row, dict):
        raise TypeError("no record")
    for key, value in row.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _records_to_columns(records: list[_Record], source: str) -> dict[str, list[Any]]:
    """Return each column's values by its name, with None where a record lacks it."""
    from fedkr.data.reader.shared.sheet import check_cell_count

    names = list({name: None for record in records for name in record})
    check_cell_count(source, len(records), len(names))
    columns = {name: [record.get(name) for record in records] for name in names}

    # A null in place of a nested record has made a column, which holds nothing.
    nested_records = {name.rpartition(".")[0] for name in names}
    for name in nested_records & columns.keys():
        if all(value is None for value in columns[name]):
            del columns[name]
    return columns
