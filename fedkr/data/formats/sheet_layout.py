"""What a workbook shows otherwise than it holds: hidden rows and columns, and merged cells."""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, fromstring, iterparse

Merge = tuple[tuple[int, int], tuple[int, int]]  # its first and last cell, as row and column
_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s([^>]*\bhidden=["'](?:1|true)["'][^>]*)>""")
_NUMBERS = re.compile(rb"""\b(r|min|max)=["'](\d{1,9})["']""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class Layout:
    """Rows and columns count from 0."""

    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)


def read_layout(archive: zipfile.ZipFile, name: str) -> Layout:
    """Of the sheet of that name, in an .xlsx or .ods file. calamine has Excel's merges."""
    files = archive.namelist()
    if "content.xml" in files:
        return _of_open_document(archive, name)
    layout = Layout()
    if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(files):
        for kind, attributes in _HIDDEN.findall(archive.read(_part_of(archive, name))):
            numbers = [int(number) for _, number in _NUMBERS.findall(attributes)] or [0]
            found = layout.hidden_rows if kind == b"row" else layout.hidden_columns
            found.append(range(min(numbers) - 1, max(numbers)))
    return layout


def _part_of(archive: zipfile.ZipFile, name: str) -> str:
    sheets = fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(own for own in sheets if own.get("name") == name)
    [link] = (value for key, value in sheet.items() if key.endswith("}id"))
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(own.get("Target", "") for own in links if own.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _of_open_document(archive: zipfile.ZipFile, name: str) -> Layout:
    def count(element: Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    layout, rows, columns = Layout(), 0, 0
    with archive.open("content.xml") as content:
        for _, element in iterparse(content):
            hidden = element.get(f"{_TABLE}visibility", "visible") != "visible"
            if element.tag == f"{_TABLE}table-column":
                span = range(columns, columns := columns + count(element, "columns-repeated"))
                layout.hidden_columns += [span] * hidden
            elif element.tag == f"{_TABLE}table-row":
                at = 0
                for cell in element:
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        layout.merges.append(((rows, at), (rows + down - 1, at + across - 1)))
                    at += count(cell, "columns-repeated")
                span = range(rows, rows := rows + count(element, "rows-repeated"))
                layout.hidden_rows += [span] * hidden
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == name:
                    break
                layout, rows, columns = Layout(), 0, 0
    return layout
