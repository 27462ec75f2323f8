"""Nothing is misread, left out or merged in silence, and each choice can be overruled."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedkr import FedkrError
from fedkr.data.site_file import write_site_file
from tests.fedkr.data.test_tables import read

NAN = np.nan
SIX = [[1, 9], [2, 4], [4, 7], [8, 1], [5, 6], [7, 2]]
LINES = "".join(f"{a},{b}\n" for a, b in SIX)
NAMED = "".join(f"p{at},{a},{b}\n" for at, (a, b) in enumerate(SIX))

# The file, the options, the right rows, and words of the note.
READINGS = {
    "spaced thousands": ("income,kids\n48 200,1\n48 700,2\n", {}, [[48200, 1], [48700, 2]], ""),
    "a line break in quotes": (
        'a,b,text\n1,2,"one\n\ntwo; three"\n3,4,x\n',
        {"exclude": "text"},
        [[1, 2], [3, 4]],
        "",
    ),
    "a long cell": (
        f'a,b,text\n1,2,"{"x" * 200_000}"\n3,4,y\n',
        {"exclude": "text"},
        [[1, 2], [3, 4]],
        "",
    ),
    "percentages": ("a,b\n12%,1\n7.5 %,2\n", {}, [[0.12, 1], [0.075, 2]], "divided by 100"),
    "dollars": ('a,b\n"$1,200.50",1\n($5),2\n', {}, [[1200.5, 1], [-5, 2]], "the unit $"),
    "euros": ("a;b\n3,50 €;1\n1.200,00 €;2\n", {}, [[3.5, 1], [1200, 2]], "the unit €"),
    "a unit": ("a,b\n70 kg,1\n81.5kg,2\n0,3\n", {}, [[70, 1], [81.5, 2], [0, 3]], "the unit kg"),
    "half the limit": (
        "a,b\n<0.5,1\n2,>90\n3,4\n",
        {"censored": "half"},
        [[0.25, 1], [2, 90], [3, 4]],
        "1 below a limit count as half",
    ),
    "the limit": (
        "a,b\n< 0.5,1\n2,90+\n3,4\n",
        {"censored": "limit"},
        [[0.5, 1], [2, 90], [3, 4]],
        "1 above a limit",
    ),
    "a ledger": (
        'a,b\n"$(3,000.50)",(1.50)\n$-,2.25-\n$4,3\n',
        {},
        [[-3000.5, -1.5], [0, -2.25], [4, 3]],
        "are negative",
    ),
    "Fortran's powers": ("a,b\n1.5D+02,1\n2.5D-01,2\n", {}, [[150, 1], [0.25, 2]], ""),
    "times as names": ("24h,48h\n" + LINES, {}, SIX, ""),
    "ages as names": ("<65,65+\n" + LINES, {"censored": "half"}, SIX, ""),
    "numbers as names": ("id,0,6\n" + NAMED, {"exclude": "1"}, SIX, "read as the header"),
    "units with digits": ("a,b\n10^9/L,1000 t\n" + LINES, {}, SIX, "'1000 t'"),
    "joined files": ("a,b\n" + LINES + "a,b\n" + LINES, {}, SIX * 2, "names come again"),
    "a block of summaries": (
        "who,a,b\n" + NAMED + "Average,4.5,4.83\nStd. Dev.,2.7,3.1\nN,6,6\n",
        {"exclude": "who", "leave_out": "totals"},
        SIX,
        "rows 8, 9, 10",
    ),
    "a mean of other rows": (
        "who,a,b\n" + NAMED + "Mean,1,1\n",
        {"exclude": "who"},
        [*SIX, [1, 1]],
        "reads like a summary",
    ),
    "a row of units": ("mass,height\nkg,cm\n" + LINES, {}, SIX, "units or labels in row 2"),
    "two rows of labels": (
        'Q1,Q2\nHow old?,How tall?\n"{""id"":1}","{""id"":2}"\n' + LINES,
        {"features": "Q1,Q2"},
        SIX,
        "units or labels in rows 2",
    ),
    "comments": ("a,b\n1,2\n# checked\n3,4\n", {}, [[1, 2], [3, 4]], "comment are left out: row 3"),
    "a name with #": (
        "who,a,b\nx,1,2\n#7,3,4\ny,5,6\n",
        {"exclude": "who"},
        [[1, 2], [3, 4], [5, 6]],
        "",
    ),
    "an index": (",a\n0,5\n1,7\n2,6\n", {}, [[5], [7], [6]], "index"),
    "an index that is read": (
        ",a\n0,5\n1,7\n2,6\n",
        {"also_read": "index"},
        [[0, 5], [1, 7], [2, 6]],
        "",
    ),
    "rows with no value": (
        "id,a,b\nx,1,2\nx,,\ny,3,\ny,,\n",
        {"exclude": "id", "missing": "mean"},
        [[1, 2], [3, NAN]],
        "2 of 4 rows have no value at all",
    ),
    "the worst gaps": (
        "a,b,c\n1,,3\n2,,\n4,5,6\n7,8,9\n",
        {"missing": "mean"},
        [[1, NAN, 3], [2, NAN, NAN], [4, 5, 6], [7, 8, 9]],
        "'b' (50%), 'c' (25%)",
    ),
    "a total that is left out": (
        "who,a,b\nTotal,27,29\n" + NAMED,
        {"exclude": "who", "leave_out": "totals"},
        SIX,
        "row 2: left out",
    ),
    "a total that is data": (
        "a,b\n" + LINES + "27,29\n",
        {"also_read": "totals"},
        [*SIX, [27, 29]],
        "",
    ),
    "a code for one column": (
        "chol,smoker\n0,1\n240,0\n",
        {"na": "chol=0", "missing": "mean"},
        [[NAN, 1], [240, 0]],
        "",
    ),
    "a code that is not there": ("a,b\n" + LINES, {"na": "b=-9"}, SIX, "'b=-9' matches no cell"),
    "samples in columns": (
        "gene,s1,s2,s3\ng1,1,2,3\ng2,4,5,6\n",
        {"transpose": True},
        [[1, 4], [2, 5], [3, 6]],
        "",
    ),
}


@pytest.mark.parametrize("kind", READINGS)
def test_the_right_rows_and_a_note(kind):
    content, options, rows, words = READINGS[kind]
    table = read(content, **options)
    np.testing.assert_allclose(table.x, rows)
    assert words in "\n".join(table.notes)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a,b\n70 kg,1\n150 lb,2\n", {}, "kg.*lb"),
        (
            "x    y    z\n1.5  20   7\n2.5       3\n3.5  30   4\n",
            {"missing": "mean"},
            "row 3 has fewer",
        ),
        ("a,b\n" + LINES + "b,a\n" + LINES, {}, "another order"),
        ("a,b\n" + LINES + "c,d\n" + LINES, {}, "own file.$"),
        ("a,b\n" + LINES + "3.4*,1\n" + LINES, {}, "name any code with --na.$"),
        ("who,a,b\np9,BDL,BDL\n" + NAMED, {"exclude": "who"}, "row 2"),
        ("town,0,6\n" + NAMED, {"exclude": "1"}, "--header yes"),
        ("a,b\n#NV,1\n2,3\n4,5\n", {}, "row 2"),
        ("a,b\n27,29\n" + LINES, {}, "row 2: the total"),
        ("who,a,b\n" + NAMED + "Mean,4.5,4.83\n", {"exclude": "who"}, "row 8 .'Mean'"),
    ],
)
def test_what_could_be_misread_is_refused(content, options, words):
    with pytest.raises(FedkrError, match=words):
        read(content, **options)


def test_two_tiers_of_names_are_joined():
    table = read("before,,after,\nmean,sd,mean,sd\n1,2,3,4\n5,6,7,9\n")
    assert table.columns == ("before mean", "before sd", "after mean", "after sd")
    assert table.x.tolist() == [[1, 2, 3, 4], [5, 6, 7, 9]]


def test_years_may_be_the_lower_tier():
    table = read("shop,Sales,,Cost,\n,2019,2020,2019,2020\nA,1,5,3,4\nB,2,6,1,1\n", exclude="shop")
    assert table.columns == ("Sales 2019", "Sales 2020", "Cost 2019", "Cost 2020")
    assert table.x.tolist() == [[1, 5, 3, 4], [2, 6, 1, 1]]


def test_wavelengths_are_names():
    table = read("id,400,450,500\na,.1,.2,.4\nb,.3,.1,.2\nc,.2,.6,.1\n", exclude="1")
    assert (table.columns, len(table.x)) == (("400", "450", "500"), 3)


def test_levels_are_merged_with_a_note_or_kept_apart():
    content = "g,x\nTT,1\nTt,2\ntt,3\nNA,4\nTT,5\n"
    merged = read(content, categorical="g", missing="drop")
    assert merged.levels == {0: ("TT",)}
    assert "'TT' = 'Tt' = 'tt'" in merged.notes[0]
    exact = read(content, categorical="g", exact_levels=True)
    write_site_file("site.npz", exact)
    for table in exact, read(None, "site.npz"):
        assert [table.levels[0][int(at)] for at in table.x[:, 0]] == ["TT", "Tt", "tt", "NA", "TT"]


def _xlsx():
    book = openpyxl.Workbook()
    for row in ["ward", "x", "y"], ["A", 1, 2], [None, 3, 4], ["B", 500, 900], ["B", 5, 6]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.row_dimensions[4].hidden = True
    book.save("t.xlsx")


def _ods():
    from odf import opendocument, table, text

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="one")
    for row in ["ward", "x", "y"], ["A", 1, 2], [None, 3, 4], ["B", 500, 900], ["B", 5, 6]:
        line = table.TableRow(**({"visibility": "filter"} if 500 in row else {}))
        for value in row:
            if value is None:
                cell = table.CoveredTableCell()
            elif isinstance(value, str):
                spans = {"numberrowsspanned": 2, "numbercolumnsspanned": 1} if value == "A" else {}
                cell = table.TableCell(valuetype="string", **spans)
                cell.addElement(text.P(text=value))
            else:
                cell = table.TableCell(valuetype="float", value=value)
            line.addElement(cell)
        sheet.addElement(line)
    book.spreadsheet.addElement(sheet)
    book.save("t.ods")


@pytest.mark.parametrize(("name", "write"), [("t.xlsx", _xlsx), ("t.ods", _ods)])
def test_merged_cells_and_hidden_rows(name, write):
    write()
    table = read(None, name, categorical="ward")
    assert table.x.tolist() == [[0, 1, 2], [0, 3, 4], [1, 500, 900], [1, 5, 6]]
    assert any("hidden" in own and "row 4" in own for own in table.notes)
    shown = read(None, name, categorical="ward", leave_out="hidden")
    assert shown.x.tolist() == [[0, 1, 2], [0, 3, 4], [1, 5, 6]]


RECORDS = [{"age": 40, "vitals": {"pulse": 61.5}}, {"vitals": {"pulse": 70}, "age": 50}, {"age": 6}]


@pytest.mark.parametrize(
    ("name", "content"),
    [("t.json", json.dumps(RECORDS)), ("t.jsonl", "\r\n".join(map(json.dumps, RECORDS)))],
)
def test_json_records(name, content):
    table = read(content, name, missing="mean")
    assert table.columns == ("age", "vitals.pulse")
    np.testing.assert_array_equal(table.x, [[40, 61.5], [50, 70], [6, NAN]])


def test_json_as_pandas_writes_it_and_with_a_null_record():
    for orient in ("columns", "index", "split"):
        assert (
            read(pd.DataFrame(SIX, columns=["a", "b"]).to_json(orient=orient), "t.json").x.tolist()
            == SIX
        )
    table = read('{"a": 1, "v": null}\n{"a": 2, "v": {"p": 3}}', "t.jsonl", missing="mean")
    assert table.columns == ("a", "v.p")
    with pytest.raises(FedkrError, match="two values"):
        read('{"a.b": 1, "a": {"b": 2}}', "t.jsonl")


def test_stata_with_its_labels_and_gaps():
    frame = pd.DataFrame({"age": [40, NAN, 50.5], "sex": np.int8([1, 2, 2])})
    frame.to_stata("t.dta", write_index=False, value_labels={"sex": {1: "male", 2: "female"}})
    table = read(None, "t.dta", categorical="sex", missing="mean")
    np.testing.assert_array_equal(table.x, [[40, 1], [NAN, 0], [50.5, 0]])
    assert table.levels == {1: ("female", "male")}
    assert "female" in "".join(read(None, "t.dta", missing="mean").notes)


def test_spss_with_its_declared_codes_and_sas():
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"age": [40, 999, 50.5], "sex": [1.0, 2, 2]})
    labels = {"sex": {1: "male", 2: "female"}}
    pyreadstat.write_sav(
        frame, "t.sav", missing_ranges={"age": [999]}, variable_value_labels=labels
    )
    table = read(None, "t.sav", label="sex", missing="drop")
    assert (table.x.tolist(), table.y.tolist()) == ([[40], [50.5]], ["male", "female"])
    pyreadstat.write_xport(frame - 1, "t.xpt")
    assert read(None, "t.xpt").x.tolist() == [[39, 0], [998, 1], [49.5, 1]]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "m.txt",
            "%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 3\n",
            "MatrixMarket",
        ),
        ("cells.h5ad", "", "h5ad"),
        *((f"t.{kind}", "a,b\n1,2\n", f"t.{kind}") for kind in ("dta", "sas7bdat", "sav", "jsonl")),
    ],
)
def test_refused_by_name(name, content, words):
    with pytest.raises(FedkrError, match=words):
        read(content, name)


def test_a_struct_named_image_need_not_be_one():
    pq.write_table(pa.table({"image": [{"width": 3}, {"width": 4}], "x": [1, 2]}), "t.parquet")
    assert read(None, "t.parquet", exclude="image").x.tolist() == [[1], [2]]
    with pytest.raises(FedkrError, match="image"):
        read(None, "t.parquet")


def test_a_real_site_keeps_the_notes_that_quote_its_cells():
    table = read("g,x\nrare,1\nRARE,2\nusual,\nusual,3\n", categorical="g", missing="mean")
    write_site_file("site.npz", table)
    assert "RARE" in "".join(table.notes)
    for own in table, read(None, "site.npz", missing="mean"):
        gaps, others = own.notes_for_server()
        assert "1 of 4 rows have missing values" in gaps
        assert others.startswith("1 of the notes")


def test_one_row_neither_names_a_unit_nor_makes_empty_rows_count():
    table = read("dose,mass\n0,70 kg\n0,80 kg\n20 methadone,60 kg\n")
    assert table.schema(min_level_rows=2).units == {1: "kg"}
    options = {"exclude": "id", "missing": "mean"}
    assert [len(read("id,a,b\n" + "x,,\n" * 5 + more, **options).x) for more in ("", "y,1,2")] == [
        0,
        1,
    ]
