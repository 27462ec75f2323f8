"""Weka's ARFF files, whose header names the columns and their types."""

import re
from dataclasses import replace
from itertools import chain

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import NumberedLine, Sheet, SheetBuilder
from fedkr.data.reader.step2_cells import dialect, text
from fedkr.errors import FedkrError

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_VALUE = re.compile(rf"{_QUOTED}|[^\s,{{}}]+")


def read(source: SourceFile, reading: ReadContext) -> Sheet:
    for encoding in dialect.candidate_encodings(source, reading):
        try:
            return _read(source, encoding)
        except (UnicodeError, LookupError):
            continue
    raise FedkrError(f"{source.name} can't be read as text. Name its encoding with --encoding.")


def _read(source: SourceFile, encoding: str) -> Sheet:
    parts = (block.decode().split("\n")[:-1] for block in text.utf8_blocks(source, encoding))
    numbered = enumerate(map(str.strip, chain.from_iterable(parts)), 1)
    lines = ((number, line) for number, line in numbered if line and not line.startswith("%"))
    names, defaults = [], []
    for _, line in lines:
        if found := _ATTRIBUTE.match(line):
            names.append(_unquoted(found[1]))
            levels = _values(found[2]) if found[2].startswith("{") else []
            defaults.append(levels[0] if levels else "0")  # what a sparse row leaves out
        elif line.lower().startswith("@data") and names:
            break
    else:
        raise FedkrError(f"{source.name} has no @attribute lines and @data. Is it an ARFF file?")

    def cells(number: int, line: str) -> NumberedLine:
        values = _values(line)
        if line.startswith("{") and len(values) % 2 == 0:
            given = dict(zip(values[::2], values[1::2], strict=True))
            values = [given.pop(str(at), default) for at, default in enumerate(defaults)] + [*given]
        if len(values) != len(names):
            raise FedkrError(
                f"{source.name}, row {number} has {len(values)} values for {len(names)} "
                "attributes. Correct it; a row's own weight is not read."
            )
        return number, values

    builder = SheetBuilder(source.name)
    builder.add_lines(chain([(0, names)], (cells(*line) for line in lines)))
    return replace(
        builder.build().select_rows(slice(1, None)), names=names, is_raw=False, decimal="point"
    )


def _values(line: str) -> list[str]:
    words = _VALUE.findall(line)
    end = next((at for at, word in enumerate(words) if word.startswith("%")), None)
    return [_unquoted(word) for word in words[:end]]


def _unquoted(word: str) -> str:
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "'\""
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if quoted else word
