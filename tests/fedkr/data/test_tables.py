import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedkr import FedkrError
from fedkr.data.reader.driver import read_file
from fedkr.settings import ReadSettings

CLEAN = "größe,mass\n1.5,1200.25\n-2,30\n0.125,4000000\n"
VALUES = [[1.5, 1200.25], [-2, 30], [0.125, 4e6]]
FRAME = pd.DataFrame(VALUES, columns=["größe", "mass"])


def read(content, name="t.csv", **options):
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(Path(name), ReadSettings(**options))


SAME = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": 'größe,mass\n1.5,"1,200.25"\n-2,30\n.125,"4,000,000"\n',
    "european": "größe;mass\n1,5;1.200,25\n−2;30\n0,125;4.000.000\n",
    "french": "größe;mass\n1,5;1\u202f200,25\n-2;+30\n0,125;4 000 000\n",
    "swiss": "größe;mass\n1.5;1'200.25\n-2;3E1\n0.125;4'000'000\n",
    "title": "Report for June\n\n" + CLEAN,
    "padded titles": "Report,\nSite A,\n,\n" + CLEAN,
    "gaps": "\n,,,\n,größe,,mass,\n,1.5,,1200.25,\n\n,-2,,30,\n,,,,\n,0.125,,4000000,\n\n",
    "pandas index": FRAME.to_csv(),
    "reset index": FRAME.reset_index().to_csv(index=False),
    "row names": FRAME.set_axis(list("xyz")).to_csv(),
    "r": '"größe","mass"\n"1",1.5,1200.25\n"2",-2,30\n"3",0.125,4000000\n',
}


@pytest.mark.parametrize("kind", SAME)
def test_an_ordinary_file_reads_like_a_clean_one(kind):
    table = read(SAME[kind])
    assert (table.x.tolist(), table.columns) == (VALUES, ("größe", "mass"))
    if kind in ("cp1252", "title", "pandas index", "r"):
        assert len(table.notes) == 1


@pytest.mark.parametrize("prefix", ["", "Readings\n", "\ufeff"])
def test_no_header(prefix):
    table = read(prefix + CLEAN.split("\n", 1)[1])
    assert (table.x.tolist(), table.columns) == (VALUES, None)


def test_numbered_headers_and_first_rows_with_gaps():
    for index in (True, False):
        table = read(pd.DataFrame(np.array(VALUES)).to_csv(index=index))
        assert (table.x.tolist(), table.columns) == (VALUES, ("0", "1"))
    assert len(read("1,,\n4,5,6\n7,8,9\n", missing="mean").x) == 3
    assert len(read("a,b,c\nNA,,3\n4,5,6\n7,8,9\n", missing="mean").x) == 3
    assert read("x\n1\n2\n").x.tolist() == [[1], [2]]
    assert read("a,b\n").x.shape == (0, 2)


@given(st.lists(st.floats(-1e50, 1e50), min_size=4, max_size=4), st.booleans())
def test_every_digit_survives(values, european):
    text = "a;b\n0.5;0.5\n{!r};{!r}\n{!r};{!r}\n".format(*values)
    assert read(text.replace(".", ",") if european else text).x.ravel().tolist()[2:] == values


@pytest.mark.parametrize(
    ("content", "message", "mend", "expected"),
    [
        (
            "a;b\n1.234;2\n5.678;3\n",
            "row 2, column 'a': '1.234' is ambiguous",
            {"decimal": "comma"},
            1234,
        ),
        ('a,b\n"1,234",2\n5,3\n', "--decimal", {"decimal": "point"}, 1234),
        ("a\n1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, 1.5),
        ("2019,2020\n5,6\n7,8\n", "--header", {"header": "yes"}, 5),
        ("a,name\n5,Ann\n7,Bo\n", "column 'name'.* --exclude 'name'", {"exclude": "NAME"}, 5),
        ("a,b\n5,\n7,8\n", "t.csv, row 2, column 'b' .* --missing drop", {"missing": "drop"}, 7),
        ("a,b\n\n5,NaN\n7,8\n", "row 3, column 'b' .* --missing drop", {"missing": "drop"}, 7),
        ("a,b\n5,-inf\n7,8\n", "row 2, column 'b' is infinite", {"missing": "drop"}, 7),
        ("a,b\n" + "1,2\n" * 6 + "6,12\n", "row 8 is the total", {"skip_footer": 1}, 1),
        ("a,b\n" + "1,2\n" * 6 + "Source: us\n", "--skip-footer", {"skip_footer": 1}, 1),
    ],
)
def test_the_message_names_the_option_that_settles_it(content, message, mend, expected):
    with pytest.raises(FedkrError, match=message):
        read(content)
    assert read(content, **mend).x[0, 0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.5;2\n2,5;3\n", "another decimal mark"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has more cells"),
        ("a,A \n1,2\n", "two columns named"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "quote is not closed"),
        ("a,b\n1,#REF!\n2,6\n3,7\n", "row 2, column 'b'"),
        ("a,b\n1,5%\n2,6 kg\n", "not in one unit"),
        ("1.5,2.5,oops\n1,2,3\n4,5,6\n", "row 1, column 3: .oops. is text"),
        ("a,b\n1,1e200\n", "past the limit"),
        (b"PK\x03\x04\x14\x00" + bytes(range(1, 200)), "not text"),
    ],
)
def test_files_that_cannot_be_read(content, message):
    with pytest.raises(FedkrError, match=message):
        read(content)


def test_a_site_does_not_share_the_cell_that_it_quotes():
    with pytest.raises(FedkrError, match="Ann") as caught:
        read("a,name\n5,Ann\n7,Bo\n")
    assert "Ann" not in caught.value.shared


def test_columns_are_chosen_by_name_or_number():
    content = 'Site,"a,1",b,kind,note\nN,1,1e39,3.0,x\nS,3,4,NA,y\n'
    table = read(content, site="site", label="4", features='"a,1",B')
    assert (table.x.tolist(), table.columns) == ([[1, 1e39], [3, 4]], ("a,1", "b"))
    assert (table.y.tolist(), table.groups.tolist()) == (["3", ""], ["N", "S"])
    np.savez("t.npz", x=VALUES)
    assert read(None, "t.npz", exclude="1").x.ravel().tolist() == [1200.25, 30, 4e6]
    with pytest.raises(FedkrError, match="no column 'class' for --label"):
        read(content, label="class")


def test_long_labels_that_differ_only_at_the_end_stay_apart():
    first, second = ("long " * 60 + end for end in "ab")
    y = read(f"x,kind\n1,{first}\n2,{second}\n3,{first}\n", label="kind").y
    assert y[0] == y[2] != y[1]


@pytest.mark.parametrize("ids", [("n", range(7, 13)), ("PatientID", [90, 14, 77, 3, 51, 8])])
def test_a_running_id_gets_a_note(ids):
    [remark] = read(
        pd.DataFrame({ids[0]: ids[1], "acid": [1, 5, 2, 9, 4, 7]}).to_csv(index=False)
    ).notes
    assert f"{ids[0]!r} looks like a running id" in remark


def test_workbooks_parquet_and_npy():
    FRAME.to_excel("t.xlsx", startrow=2, startcol=1)
    FRAME.set_axis([5, 3, 9]).to_parquet("t.parquet")
    FRAME.astype(str).to_parquet("text.parquet")
    np.save("t.npy", np.asfortranarray(VALUES).astype(">f8"))
    for name in ("t.xlsx", "t.parquet", "text.parquet", "t.npy"):
        assert read(None, name).x.tolist() == VALUES
    FRAME.assign(day=pd.Timestamp(0), more=[[1]] * 3).to_parquet("t.parquet")
    with pytest.raises(FedkrError, match="--exclude 'day,more'"):
        read(None, "t.parquet")
    assert read(None, "t.parquet", exclude="day,more").x.tolist() == VALUES
    book = openpyxl.load_workbook("t.xlsx")
    book.create_sheet("Other").append(["something", 5])
    book.save("t.xlsx")
    with pytest.raises(FedkrError, match="--sheet"):
        read(None, "t.xlsx")
    assert read(None, "t.xlsx", sheet="sheet1").x.tolist() == VALUES
    for name in ("t.xlsx", "t.npy", "t.h5"):
        with pytest.raises(FedkrError, match="damaged"):
            read(CLEAN, name)


def test_tensorflow_federateds_layout():
    pixels = np.random.default_rng(0).random((5, 28, 28), np.float32)
    with h5py.File("t.h5", "w") as file:
        for writer, part in {"f0": slice(2), "f1": slice(2, 5)}.items():
            file[f"examples/{writer}/pixels"] = pixels[part]
            file[f"examples/{writer}/label"] = np.arange(5)[part]
    table = read(None, "t.h5")
    np.testing.assert_array_equal(table.x, pixels.reshape(5, 784))
    assert (table.y.tolist(), table.groups.tolist()) == ([0, 1, 2, 3, 4], ["f0"] * 2 + ["f1"] * 3)
    assert len(set(read(None, "t.h5", writers=1).groups)) == 1


def test_small_files_that_unpack_past_the_limits(monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**4)}
    )
    with zipfile.ZipFile("t.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("examples/w/pixels", (10**7, 28, 28), "f4", chunks=True)
        file.create_dataset("examples/w/label", (10**7,), "i4", chunks=True)
    pq.write_table(pa.table({"a": pa.nulls(50_000_001, pa.int8())}), "t.parquet")
    Path("t.csv").write_text("1," * 100_001)
    FRAME.to_excel("t.xlsx")
    monkeypatch.setattr("fedkr.data.reader.step2_cells.workbook.MAX_WORKBOOK_BYTES", 1000)
    for name in ("t.npz", "t.h5", "t.parquet", "t.csv", "t.xlsx"):
        assert Path(name).stat().st_size < 300_000
        with pytest.raises(FedkrError, match="limit of"):
            read(None, name)
