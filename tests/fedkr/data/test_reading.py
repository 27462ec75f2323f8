"""Each kind of silent misread, and of ordinary file that was refused, with its right value."""

import bz2
import gzip
import io
import lzma
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from fedkr import FedkrError
from fedkr.data.loading.sources import load_pooled_table
from fedkr.data.reader import driver
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.step1_bytes import unpack
from fedkr.settings import Settings
from tests.fedkr.data.test_tables import CLEAN, FRAME, VALUES, read

ROWS = [[1.5, 20, 300], [2.5, 21, 301], [3.5, 22, 302]]
BODY = "1.5 20 300\n2.5 21 301\n3.5 22 302\n"


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
@pytest.mark.parametrize("decimal", ["auto", "comma"])
def test_a_workbooks_numbers_are_never_parsed_again(suffix, decimal):
    rows = [["mass", "dose"], [1.234, "7,5"], ["2,25", 8.125], [3.456, "1.009,5"], [True, 4]]
    if suffix == "xls":
        page = (book := xlwt.Workbook()).add_sheet("one")
        for (row, column), value in np.ndenumerate(np.array(rows, object)):
            page.write(row, column, value)
        book.save("t.xls")
    else:
        pd.DataFrame(rows).to_excel(f"t.{suffix}", header=False, index=False)
    found = read(None, f"t.{suffix}", decimal=decimal, skip_footer=1).x.tolist()
    assert found == [[1.234, 7.5], [2.25, 8.125], [3.456, 1009.5]]


def test_nor_are_those_of_arff_or_of_a_frame_of_mixed_kinds():
    arff = "@relation r\n@attribute a real\n@data\n1.234\n"
    assert read(arff, "t.arff", decimal="comma").x.tolist() == [[1.234]]
    frame = pd.DataFrame({"a": [1.234, "7,5", 3]})
    assert driver.read_in_memory(frame, "frame", ReadContext()).x.tolist() == [[1.234], [7.5], [3]]


def test_a_workbook_with_a_far_off_cell_is_refused_before_room_is_made():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = 1, 2
    book.save("t.xlsx")
    with pytest.raises(FedkrError, match="limit of"):
        read(None, "t.xlsx")


def test_a_position_is_the_position_in_the_file():
    pd.DataFrame([[1.5, None, 30, 7]] * 2).to_excel("t.xlsx", header=False, index=False, startcol=1)
    assert read(None, "t.xlsx", features="2,4").x.tolist() == [[1.5, 30]] * 2
    table = read("1.5,,30,7,\n2.5,,31,8,\n", label="4")
    assert (table.x[0].tolist(), table.positions, table.y.tolist()) == (
        [1.5, 30],
        (1, 3),
        ["7", "8"],
    )
    assert read("a,,c\n1.5,,30\n2.5,,31\n", exclude="3").columns == ("a",)


@pytest.mark.parametrize(
    "content",
    [
        f"# x y z\n{BODY}",
        f"#x y z\n{BODY}",
        f"## made today\n#\n#  x\ty\tz\n{BODY}# the end\n",
        "# a note\n" * 200 + f"x y z\n{BODY}",
        f"x y z\n# mm s kg\n{BODY}",
        "# x,y,z\n" + BODY.replace(" ", ","),
        "# x y z\n" + BODY.replace(" ", ","),
        "#\tx\ty\tz\n" + BODY.replace(" ", "\t"),
        "% x y z\n" + BODY,
        "  x \t y\tz\n1.5\t\t20 300\n 2.5   21\t301 \n3.5\t22\t\t302\n",
        '"x" "y" "z"\n"a b" 1.5 20 300\n"c" 2.5 21 301\n"d" 3.5 22 302\n',
        '"x","y","z"\n"12",1.5,20,300\n"3",2.5,21,301\n"40",3.5,22,302\n',
        "x\ty\tz\nu\t1.5\t20\t300\nv\t2.5\t21\t301\nw\t3.5\t22\t302\n",
    ],
)
def test_comments_white_space_and_row_names(content):
    table = read(content)
    assert (table.x.tolist(), table.columns) == (ROWS, ("x", "y", "z"))


def test_a_hash_can_be_a_name_or_a_value():
    assert read("#,x\n1,1.5\n2,2.5\n", exclude="#").columns == ("x",)
    assert read("# of cars,x\n1,1.5\n2,2.5\n").columns == ("# of cars", "x")
    assert len(read("tag,x\n#red,1.5\n#blue,2.5\nplain,3\n", exclude="tag").x) == 3
    assert len(read("tag,x\n#red,1.5\n#blue,2.5\n", exclude="tag").x) == 2


@pytest.mark.parametrize(
    "first", ["58,1,n.d.,141", "n.d.,n.d.,n.d.,141", "oops,1.5,x,141", "<5,1,4,141", "58,1,4,#REF!"]
)
def test_a_first_row_with_bad_cells_is_no_header(first):
    with pytest.raises(FedkrError, match="row 1, column"):
        read(f"{first}\n66,1,4,152\n35,0,3,118\n44,1,2,133\n")


@pytest.mark.parametrize(
    ("top", "options"),
    [
        ("Region,2001,2002,2003", {"exclude": "Region"}),
        ("Source,Office,2020\n\nRegion,2001,2002,2003", {"exclude": "Region"}),
        ("Source\nRegion,2001,2002,2003", {"exclude": "1", "header": "yes"}),
        ("Region,2001,2002,2003", {"exclude": "1"}),
        (",2001,2002,2003", {}),
    ],
)
def test_years_name_columns(top, options):
    table = read(f"{top}\nNorth,1.5,20,300\nSouth,2.5,21,301\nEast,3.5,22,302\n", **options)
    assert (table.x.tolist(), table.columns) == (ROWS, ("2001", "2002", "2003"))


def test_years_in_the_rows_are_data():
    assert len(read("1990,1995,1999\n1991,1996,2003\n1980,1985,2001\n").x) == 3


def test_a_stray_cell_past_the_sample_is_named():
    with pytest.raises(FedkrError, match="row 501 has more cells .* --delimiter space"):
        read(content := "1.5\t20\t1\n" * 500 + "3\t25\t\t1\n" + "1.5\t20\t1\n" * 500)
    assert read(content, delimiter="space").x[500].tolist() == [3, 25, 1]
    assert np.isnan(read("1.5\t\t1\n2\t3\t4\n" * 3, missing="mean").x[0, 1])  # a true gap


def test_packed_files_and_other_endings():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("folder/t.csv", CLEAN)
        archive.writestr("__MACOSX/folder/._t.csv", "junk")
        archive.writestr("README.txt", "words")
    FRAME.to_parquet(packed := io.BytesIO())
    files = {"t.zip": None, "t.data": CLEAN, "T.DAT": CLEAN, "t.xls": CLEAN.replace(",", "\t")}
    files |= {
        "t.csv.gz": gzip.compress(CLEAN.encode("utf-16")),
        "t.xz": lzma.compress(CLEAN.encode()),
    }
    files |= {"t.parquet.bz2": bz2.compress(packed.getvalue())}
    for name, content in files.items():
        assert read(content, name).x.tolist() == VALUES, name
    with pytest.raises(FedkrError, match="t.csv.gz is damaged"):
        read(files["t.csv.gz"][:-9], "t.csv.gz")
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(FedkrError, match="holds 'folder/t.csv', 'other.csv'"):
        read(None, "t.zip")


def test_the_limits_hold_for_packed_files(monkeypatch):
    monkeypatch.setitem(unpack._MAX_BYTES_BY_FORMAT, "text", 2**20)
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", large := b"1,2\n" * 2**19)
    for name, content in {"t.zip": None, "t.csv.gz": gzip.compress(large)}.items():
        with pytest.raises(FedkrError, match="unpacks to more than the limit of 1 MiB"):
            read(content, name)


def test_arff():
    head = "% note\n@RELATION r\n@attribute 'body mass' REAL\n@attribute b numeric\n"
    head += "@attribute kind {'a, b',c}\n\n@DATA\n"
    table = read(
        head + "1.234,?,'a, b' % why\n% more\n{0 2.5, 2 c}\n{1 7}\n",
        "t.arff",
        label="kind",
        missing="mean",
    )
    np.testing.assert_array_equal(table.x, [[1.234, np.nan], [2.5, 0], [0, 7]])
    assert (table.columns, table.y.tolist()) == (("body mass", "b"), ["a, b", "c", "a, b"])
    with pytest.raises(FedkrError, match="row 8 has 2 values for 3"):
        read(head + "1,2\n", "t.arff")


def test_true_and_false_and_delta_encoded_parquet():
    assert read("a,b\nTrue,FALSE\n false ,true\n").x.tolist() == [[1, 0], [0, 1]]
    assert read("True,1.5\nFalse,2.5\n").x.tolist() == [[1, 1.5], [0, 2.5]]
    table = pa.table({"name": ["ab", "abc"], "n": [5, 7], "t": ["1.5", "2"]})
    kinds = {"name": "DELTA_BYTE_ARRAY", "n": "DELTA_BINARY_PACKED", "t": "DELTA_LENGTH_BYTE_ARRAY"}
    pq.write_table(table, "t.parquet", use_dictionary=False, column_encoding=kinds)
    assert read(None, "t.parquet", label="name").x.tolist() == [[5, 1.5], [7, 2]]


def test_missing_codes_match_by_value_in_every_format():
    content = "a;b\n40;-9,0\n−9;n.d.\n60;-200\n70;-90\n"
    expected = [[40, np.nan], [np.nan, np.nan], [60, np.nan], [70, -90]]
    np.savez("t.npz", x=np.nan_to_num(expected, nan=-9).astype(int))
    for name, own in {"t.csv": content, "t.npz": None}.items():
        np.testing.assert_array_equal(
            read(own, name, na="-9,N.D.,-200", missing="mean", also_read="empty").x, expected
        )


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([70, -9, 80, 300], "-9"),
        ([3, 999, 5, 4], "999"),
        ([-3, -999.9, 5, 4], "-999.9"),
        ([2, -200, 5, -200, 9, 7, 1], "-200"),
        ([-9, -7, 0, 12], None),
        ([60, 99, 98, 85], None),
        ([-1, 1, 1, -1], None),
    ],
)
def test_a_value_that_looks_like_a_code_gets_a_note(values, code):
    notes = " ".join(read(pd.DataFrame({"a": values}).to_csv(index=False)).notes)
    assert f"--na {code}." in notes if code else not notes


def test_dropping_most_rows_needs_a_word():
    content = "a,b\n1,\n2,\n3,4\n"
    with pytest.raises(FedkrError, match="2 of 3 rows .* --exclude 'b'.* --drop-most"):
        read(content, missing="drop")
    assert len(read(content, missing="drop", drop_most=True).x) == 1


def birds(seed, gaps=True):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"kind's": rng.choice(["Gull", "Tern"], 30), "bill": rng.normal(40, 3, 30)}
    )
    table = table.assign(**{"ring, left": [f"R{n}" for n in range(30)], "empty": None})
    table = table.assign(sex=rng.choice(["f", "m"], 30), mass=rng.normal(9, 1, 30).astype(str))
    if gaps:
        table.loc[3, ["bill", "sex"]], table.loc[7, "mass"] = None, "n.d."
    return table


@pytest.mark.notes("have missing values")
@pytest.mark.parametrize("command", ["fit a.csv", "simulate --rounds 1 --data sites"])
def test_one_error_tells_the_whole_story_and_its_options_mend_it(cli, command):
    Path("sites").mkdir()
    for name, gaps in {"a.csv": True, "sites/a.csv": False, "sites/b.csv": True}.items():
        birds(len(name), gaps).to_csv(name, index=False)
    words = [*command.split(), "--sets", "2"]
    error = cli(words, 1).err.splitlines()[-1]
    assert all(name in error for name in ("kind's", "ring, left", "empty", "sex", "mass"))
    cli([*words, *shlex.split(error.partition("add: ")[2])])


def test_gaps_among_categories_are_in_the_same_error():
    with pytest.raises(FedkrError, match="1 of 5 rows .* add: --categorical 'sex' --missing drop$"):
        read("sex,x\nf,1.5\nm,2\nNA,3\nf,4\nm,5\n")


def test_a_total_is_found_beside_a_column_that_does_not_add_up():
    with pytest.raises(FedkrError, match="row 8 is the total"):
        read("a,b,mean\n" + "1,2,3\n" * 6 + "6,12,3\n")


def test_an_empty_file_alone_is_an_error_and_among_sites_has_no_rows():
    for content in ("", "\ufeff\n \n"):
        with pytest.raises(FedkrError, match="t.csv is empty"):
            read(content, label="kind")
    Path("u.csv").write_text(CLEAN, "utf-8")
    with pytest.warns(UserWarning, match="t.csv is empty"):
        assert load_pooled_table(Settings(data=".")).x.tolist() == VALUES


@pytest.mark.notes("have missing values", "matches no cell", "mean in place of")
def test_repeats_of_a_list_option_add_up(cli):
    Path("t.csv").write_text('year,"a,b",c,d\n2011,7,-9,2\n2015,3,2.5,-200\n2011,7,3.5,1\n')
    lists = ["--exclude", "year", "--exclude", "a,b", "--na", "-9,-1", "--na", "-200"]
    cli(["fit", "t.csv", "--sets", "1", "--missing", "mean", *lists])
    assert cli("export model.npz").out.splitlines() == ["cluster,set_1,c,d", "0,0,3.0,1.5"]


@pytest.mark.notes("no header")
def test_a_file_of_nothing_but_titles_is_refused(cli):
    Path("t.csv").write_text("# note\n5\nTitle\n")
    assert "rows" in cli("fit t.csv --transpose --sets 2 --out m.npz", 1).err


@pytest.mark.parametrize("name", ["notes", "described_titles"])
def test_a_site_file_with_one_word_for_a_list_is_damaged(name):
    np.savez("site.npz", x=np.ones((3, 2)), site="a", format_version=1, **{name: "word"})
    with pytest.raises(FedkrError, match="damaged site file"):
        driver.read_file(Path("site.npz"), Settings())
