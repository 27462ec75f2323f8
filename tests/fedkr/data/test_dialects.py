"""Random tables in random dialects, and large files, read back as they were written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedkr import FedkrError
from fedkr.data.reader import driver, large_text
from fedkr.data.reader.step2_cells import text
from tests.fedkr.data.test_tables import read


@st.composite
def written_tables(draw):
    """Random numbers, and a file of them in a random dialect."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    delimiter = rng.choice([",", ";", "\t", "|", " ", " \t  "])
    spaced, comma = " " in delimiter, rng.random() < 0.4
    x = rng.normal(size=(rng.integers(4, 60), rng.integers(2, 6))) * 10.0 ** rng.integers(-1, 7)
    digits, grouped, quote_all = rng.integers(1, 5), rng.random() < 0.3, rng.random() < 0.2
    x, has_header = np.round(x, digits), rng.random() < 0.7
    x[rng.integers(len(x))] = 0.5  # so that the decimal mark is certain
    if not spaced:
        x[1:, 1:][rng.random(x[1:, 1:].shape) < 0.05 * (x[1:, 1:] != 0.5)] = np.nan
    gap = rng.choice(["", "NA", "?"])

    def cell(value):
        shown = gap if np.isnan(value) else f"{value:{',' * grouped}.{digits}f}"
        return shown.translate(str.maketrans(",.", ".,")) if comma else shown

    rows = [list(map(cell, row)) for row in x]
    names = [f"größe_{at}" for at in range(x.shape[1])]
    if remarks := has_header and not spaced and rng.random() < 0.4:
        rows = [[*row, rng.choice(["plain", 'a "b"', "two\nlines", "x, y; z"])] for row in rows]
    rows = [names + ["remark"] * remarks] * has_header + rows

    def quoted(word):
        needs = quote_all or set(word) & set(f'{delimiter}"\n')
        return '"' + word.replace('"', '""') + '"' if needs else word

    lines = [delimiter.join(map(quoted, row)) for row in rows]
    if rng.random() < 0.3:
        lines.insert(rng.integers(len(lines)), "")
    content = rng.choice(["\n", "\r\n", "\r"]).join(lines + [""] * rng.integers(3))
    content = content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return (
        content,
        x,
        tuple(names) if has_header else None,
        remarks,
        rng.choice([1, 200]),
        rng.choice([0, 2**21]),
    )


@pytest.mark.slow
@settings(max_examples=300)
@given(written_tables())
def test_random_tables_in_random_dialects_read_back(table):
    content, x, names, remarks, few_lines, large = table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_MAX_LINES_WITHOUT_ARROW", few_lines)  # through Arrow, or not
        patch.setattr(text, "_BLOCK_BYTES", 999 if few_lines == 1 else 2**20)
        patch.setattr(driver, "_MIN_LARGE_TEXT_BYTES", large)
        patch.setattr(text, "_SAMPLE_LINES", 2000 if large else 25)
        found = read(content, missing="mean", exclude="remark" if remarks else None)
    np.testing.assert_array_equal(found.x, x)
    assert found.columns == names


@pytest.mark.parametrize("late", ["0,125", "1.5x", ""])
def test_what_comes_late_in_a_large_file_is_checked_too(monkeypatch, late):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 5000)
    content = "Title\na;b;c\n" + '1.234;7;"x"\n' * 3000 + f'{late};8;"y\nz"\n' + "1.234;7;x\n" * 500
    if late == "0,125":
        assert read(content, exclude="c").x[[0, 3000, -1], 0].tolist() == [1234, 0.125, 1234]
    else:
        with pytest.raises(FedkrError, match="row 3003, column 'a'"):
            read(content, exclude="c", decimal="point")


@pytest.mark.parametrize("delimiter", [",", ";", " "])
@pytest.mark.parametrize(
    "late",
    [
        "5 1.5 x",
        "5 NA x",
        "NA NA x",
        "5 n.d. x",
        "5 1,5 x",
        "5 1",
        "5 1 x y",
        "",
        "# end",
        '5 1 "x',
    ],
)
def test_the_short_cut_for_large_files_changes_nothing(monkeypatch, delimiter, late):
    def outcome(large):
        monkeypatch.setattr(driver, "_MIN_LARGE_TEXT_BYTES", large)
        try:
            table = read(content.replace(" ", delimiter), label="c", missing="mean")
        except FedkrError as error:
            return str(error)
        return table.x.tobytes(), table.y.tolist(), table.columns, table.notes

    monkeypatch.setattr(text, "_BLOCK_BYTES", 2**15)
    content = "Title\na b c\n" + "1 0.25 007\n" * 4000 + f"{late}\n" + "2 1.125 y\n" * 9 + "\n"
    taken, quick = [], large_text._read_all_rows
    monkeypatch.setattr(
        large_text, "_read_all_rows", lambda *a: taken.append(quick(*a)) or taken[-1]
    )
    assert outcome(0) == outcome(2**30)
    assert (taken[0] is not None) == (late in ("5 1.5 x", "5 NA x"))
