import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies

from rbdo_cli.errors import InputError
from rbdo_cli.tables import limits, sources
from rbdo_cli.tables.designs import Wanted, read_designs
from rbdo_cli.tables.writing import side_by_side, write_csv

CLEAN = "label,w,t\nTräger,2.5,3.125\nB,1200.5,-4\n"
COMMAS = "label;w;t\nTräger;2,5;3,125\nB;1200,5;-4\n"
EXPECTED = {"label": ["Träger", "B"], "w": [2.5, 1200.5], "t": [3.125, -4]}


def read(content, names=("w", "t"), *, complete=True, encoding=None, sheet=None, decimal=None, note=len):
    raw = io.BytesIO(content.encode() if isinstance(content, str) else content)
    sheets = sources.open_table("", raw, encoding, sheet, note)
    table = read_designs(sheets, lambda _: Wanted([*names], ["extra"], complete), decimal, note)
    return {name: list(column) for name, column in table.columns}


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


ROWS = [["Beams"], [], ["label", " W", "t"], ["Träger", 2.5, 3.125], [], ["B", "1200,5", -4]]
SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": COMMAS,
    "tabs and decimal commas": COMMAS.replace(";", "\t"),
    "quoted decimal commas": 'label,w,t\nTräger,"2,5","3,125"\nB,"1200,5",-4',
    "thousands": COMMAS.replace("1200", "1.200"),
    "spaced thousands": COMMAS.replace("1200", "1\u202f200").replace("-", "−"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "old line ends": CLEAN.replace("\n", "\r"),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\r\n \r\n,,\r\n"),
    "a title": 'sep=;\nBeams, w and t, "draft" 2;;\n\n' + COMMAS,
    "names": CLEAN.replace("w,t", " W , T "),
    "units": CLEAN.replace("w,t", "w (mm),T [mm]"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "workbook": workbook(notes=[["nothing"]], beams=ROWS),
} | {
    encoding: COMMAS.encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_as_a_clean_file(name):
    assert read(SAME[name]) == EXPECTED


REFUSED = {
    "w;t\n1.200;3\n": r"row 2, column 1 \('w'\): '1.200' is ambiguous: 1.2 or 1200",
    "w;t\n2,5;3.125\n": "row 2, column 2 .* ambiguous",
    "w\tt\n950\t3\n1.200\t3\n": "row 3, column 1 .* ambiguous",
    'w,t\n"1,200",3\n': "row 2, column 1 .* ambiguous",
    "w,t\n2,5,3\n": "row 2, column 3: '3' has no header. A decimal comma",
    "w,t\n\n1,2\n3\n": r"row 4, column 2 \('t'\): the cell is empty",
    "w,t\n1,5%\n": "row 2, column 2 .*'5%' is not a number",
    "w,t\n1,10³\n": "is not a number",
    "w,t\n1,1_0\n": "is not a number",
    "w,t\n1,1e999\n": "too large",
    "w,t,w\n1,2,3\n": "row 1, column 3 .* also in column 1",
    "width,t\n1,2\n": "row 1: the header has no column for 'w'",
    'w,t,label\n1,2,"open\n3,4,x\n': "row 2: a quote",
    "w,t\n": "no designs",
    "\n": "is empty",
    "w,t\n1,\x002\n": "row 2, column 2: there is a NUL",
    "w,t,n\n1,2,Балка".encode("cp1251"): "row 2, column 3.*ambiguous.*cp1251: 'Балка'",
    b"PK\x03\x04 cut short": "is damaged",
    b"\xd0\xcf\x11\xe0": r"old \.xls",
    workbook(a=ROWS, b=ROWS): "Choose with --sheet",
    workbook(a=[["w", "t"], [datetime.date(2020, 5, 2), 1]]): "sheet 'a', row 2, column 1 .*'2020-05-02'",
    workbook(a=[["w", "t"], [1, "=A2*2"]]): "row 2, column 2 .*a formula",
}


@pytest.mark.parametrize("content", REFUSED, ids=[*REFUSED.values()])
def test_refused_with_the_place_and_the_cause(content):
    with pytest.raises(InputError, match=REFUSED[content]):
        read(content)


def test_options_settle_what_is_ambiguous():
    assert [read("w;t\n1.200;3", decimal=mark)["w"] for mark in ("point", "comma")] == [[1.2], [1200]]
    assert read("w,t,n\n1,2,Балка".encode("cp1251"), encoding="cp1251")["n"] == ["Балка"]
    assert read(workbook(a=ROWS[:4], b=ROWS), sheet="b") == EXPECTED


def test_a_guessed_code_page_is_announced():
    notes = []
    assert read("w,t,n\n1,2,はり".encode("cp932"), note=notes.append)["n"] == ["はり"]
    assert "read as cp932: row 2, column 3" in notes[0]


def test_which_columns_are_variables():
    assert read("T,t,Extra,cost\n1,2,3,4", "tT") == {"T": [1], "t": [2], "extra": [3], "cost": ["4"]}
    assert read("Ply Angle\n2,5\n3", ["ply_angle"]) == {"ply_angle": [2.5, 3]}
    assert read(f"Beams\n{COMMAS}", [], complete=False) == EXPECTED
    assert read(",w,t\n0,1,2")["column 1"] == ["0"]


def test_limits(monkeypatch):
    with pytest.raises(InputError, match="limit of 2,000,000"):
        read("w,t\n" + "1,2\n" * (limits.MOST_ROWS + 200))
    with pytest.raises(InputError, match="limit of 1,000"):
        read("w,t" + ",x" * 1000 + "\n1,2")
    monkeypatch.setattr(sources, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read(SAME["workbook"])
    monkeypatch.setattr(sources, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(CLEAN)


@given(strategies.lists(strategies.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_every_digit_survives_both_marks(values):
    text = "w;t\n" + "".join(f"{value!r};0.5\n" for value in values)
    assert read(text)["w"] == read(text.replace(".", ","))["w"] == values


def test_the_output_is_standard_and_runs_nothing():
    labels, file = ["=1+1", " +cmd|x", "-2+3", "@SUM(A1)", "-2.5", 'a,"b"\nc'], io.BytesIO()
    write_csv(file, side_by_side([("=x", labels), ("beta", labels)], [("beta", -np.arange(6.0))]))
    header, *rows = csv.reader(io.StringIO(file.getvalue().decode(), newline=""))
    assert header == ["'=x", "beta_input", "beta"] and rows[1][2] == "-1.0"
    assert [row[0] for row in rows] == [f"'{label}" for label in labels[:4]] + labels[4:]
