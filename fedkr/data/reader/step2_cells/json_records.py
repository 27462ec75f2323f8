"""JSON: a list of records, a record on each line, or LEAF's layout."""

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

from fedkr.data.reader.step2_cells.leaf import is_leaf_file

_NOT_SPACE = re.compile(r"\S")
_MEND = 'Give records such as {"age": 30, "mass": 70}, in one list or one on each line.'


def read(source: SourceFile, reading: ReadContext) -> "Table | Sheet":
    if is_leaf_file(source.path):
        return leaf.read(source, reading)
    import pandas as pd

    from fedkr.data.reader.shared.sheet import check_cell_count
    from fedkr.data.reader.step2_cells import dialect, in_memory, text

    try:
        encoding = dialect.candidate_encodings(source, reading)[0]
        values = list(_values(b"".join(text.utf8_blocks(source, encoding)).decode()))
        by_line = source.suffix != ".json" and all(isinstance(own, dict) for own in values)
        rows = values if by_line else _rows(values)
        records = [_record(row, source.name) for row in rows]
    except json.JSONDecodeError as error:
        raise FedkrError(f"{source.name}, line {error.lineno} is no valid JSON. {_MEND}") from None
    except (UnicodeError, LookupError):
        raise FedkrError(
            f"{source.name} is not UTF-8. Name its encoding with --encoding."
        ) from None
    except (TypeError, RecursionError):
        raise FedkrError(
            f"{source.name} holds no records, and is not in LEAF's layout. {_MEND}"
        ) from None
    names = list({name: None for record in records for name in record})
    check_cell_count(source.name, len(records), len(names))
    columns = {name: [record.get(name) for record in records] for name in names}
    for group in {name.rpartition(".")[0] for name in names} & columns.keys():
        if all(value is None for value in columns[group]):  # a null in place of a nested record
            del columns[group]
    return in_memory.read(pd.DataFrame(columns, dtype=object), source.name, reading.settings)


def _values(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while start := _NOT_SPACE.search(text, at):
        value, at = decoder.raw_decode(text, start.start())
        yield value


def _rows(values: list[Any]) -> list[Any]:
    """A lone value holds the rows: as a list, as its one list of records, or column by column."""
    if len(values) != 1 or not isinstance(whole := values[0], list | dict):
        return values
    if isinstance(whole, list):
        return whole
    if {"columns", "data"} <= whole.keys():  # pandas' orient="split"
        return [dict(zip(whole["columns"], row, strict=False)) for row in whole["data"]]
    lists = [own for own in whole.values() if isinstance(own, list)]
    if len(found := [own for own in lists if own and isinstance(own[0], dict)]) == 1:
        return found[0]
    if lists and len(lists) == len(whole) and len(set(map(len, lists))) == 1:
        return [dict(zip(whole, row, strict=True)) for row in zip(*lists, strict=True)]
    if whole and all(isinstance(own, dict) for own in whole.values()):
        inner = list({key: None for own in whole.values() for key in own})
        by_column, by_row = (all(map(str.isdecimal, keys)) for keys in (inner, whole))
        if by_column != by_row:  # pandas' orient="columns" and "index", with its usual index
            turned = ({name: own.get(key) for name, own in whole.items()} for key in inner)
            return list(turned if by_column else whole.values())
    if not whole or any(isinstance(own, list | dict) for own in whole.values()):
        raise TypeError("rows and columns can't be told apart")
    return values


def _record(row: Any, source: str) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, value in _flat(row):
        if name in record:
            raise FedkrError(f"{source} has two values called {name!r} in a record. Rename one.")
        record[name] = value
    return record


def _flat(record: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested records get names such as `vitals.pulse`."""
    if isinstance(record, list):
        record = dict(enumerate(record))
    if not isinstance(record, dict):
        raise TypeError("no record")
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
