"""Read Weka's ARFF files, whose header names the columns and their types."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import NumberedLine, Sheet, SheetBuilder
from fedkr.data.reader.step2_cells import dialect, text
from fedkr.errors import FedkrError

# Text in single or double quotes, in which a backslash escapes the next character.
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# A column's name, and then its type. The type of a category is its levels, in braces.
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_VALUE = re.compile(rf"{_QUOTED}|[^\s,{{}}]+")


def read(source: SourceFile, context: ReadContext) -> Sheet:
    """Read the file as a sheet of text with named columns, in the first encoding that fits."""
    for encoding in dialect.candidate_encodings(source, context):
        try:
            return _read_as(source, encoding)
        except (UnicodeError, LookupError):
            continue
    raise FedkrError(f"{source.name} can't be read as text. Name its encoding with --encoding.")


def _read_as(source: SourceFile, encoding: str) -> Sheet:
    lines = _content_lines(source, encoding)
    names, defaults = _read_header(lines, source.name)
    rows = (_parse_row(number, line, defaults, source.name) for number, line in lines)

    # The names go in as a first row, so that a file without rows has its columns too.
    builder = SheetBuilder(source.name)
    builder.add_lines(chain([(0, names)], rows))
    sheet = builder.build().select_rows(slice(1, None))
    return replace(sheet, names=names, is_raw=False, decimal="point")


def _content_lines(source: SourceFile, encoding: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is neither blank nor a comment, stripped and with its number."""
    blocks = (block.decode().split("\n")[:-1] for block in text.utf8_blocks(source, encoding))
    stripped = map(str.strip, chain.from_iterable(blocks))
    for number, line in enumerate(stripped, 1):
        if line and not line.startswith("%"):
            yield number, line


def _read_header(lines: Iterator[tuple[int, str]], file_name: str) -> tuple[list[str], list[str]]:
    """Consume the lines up to @data, and return each column's name and its default.

    The default is the value that a sparse row leaves out: a category's first level, or else 0.
    """
    names = []
    defaults = []
    for _, line in lines:
        if attribute := _ATTRIBUTE.match(line):
            name, declared_type = attribute.groups()
            levels = _split_values(declared_type) if declared_type.startswith("{") else []
            names.append(_unquote(name))
            defaults.append(levels[0] if levels else "0")
        elif line.lower().startswith("@data") and names:
            return names, defaults
    raise FedkrError(f"{file_name} has no @attribute lines and @data. Is it an ARFF file?")


def _parse_row(number: int, line: str, defaults: list[str], file_name: str) -> NumberedLine:
    """Cut a line of data into one value for each column. A sparse row is {index value, ...}."""
    values = _split_values(line)
    if line.startswith("{") and len(values) % 2 == 0:
        by_index = dict(zip(values[::2], values[1::2], strict=True))
        values = [by_index.pop(str(index), default) for index, default in enumerate(defaults)]
        # An index that is no column's makes the row too long, which is refused below.
        values.extend(by_index)

    if len(values) != len(defaults):
        raise FedkrError(
            f"{file_name}, row {number} has {len(values)} values for {len(defaults)} "
            "attributes. Correct it; a row's own weight is not read."
        )
    return number, values


def _split_values(line: str) -> list[str]:
    """Return a line's values without their quotes, up to any comment."""
    words = _VALUE.findall(line)
    comment_start = next((index for index, word in enumerate(words) if word.startswith("%")), None)
    return [_unquote(word) for word in words[:comment_start]]


def _unquote(word: str) -> str:
    is_quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "'\""
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if is_quoted else word
