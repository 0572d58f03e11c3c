"""Formulas, and rows that are no designs."""

import io
import re
import zipfile

import openpyxl
import pytest
import xlsxwriter

from rbdo_cli.errors import InputError
from rbdo_cli.tables.designs import Wanted, read_designs
from rbdo_cli.tables.sources import open_table

TWO = "name,w,t\nlight,1,4\nheavy,2,6\n"


def read(content, names=("w", "t"), **options):
    """The columns, and the notes as one text."""
    notes, raw = [], io.BytesIO(content.encode() if isinstance(content, str) else content)
    sheets = open_table("", raw, None, None, notes.append)
    table = read_designs(sheets, lambda _: Wanted([*names], [], bool(names)), None, notes.append, **options)
    return {name: list(column) for name, column in table.columns}, "\n".join(notes)


def by_openpyxl(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def by_xlsxwriter(rows, change=lambda book, sheet: None):
    """A pair is a formula and its value."""
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                sheet.write(number, place, *((cell[0], None, cell[1]) if isinstance(cell, tuple) else [cell]))
        change(book, sheet)
    return file.getvalue()


def as_a_spreadsheet_saves(rows, settings=b'<calcPr calcId="191029"/>'):
    with (
        zipfile.ZipFile(io.BytesIO(by_xlsxwriter(rows))) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(b"<calcPr.*?/>", settings, old.read(name)).replace(b">BLANK<", b"><"))
    return file.getvalue()


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter])
@pytest.mark.parametrize("names", [("w", "t"), ()])
@pytest.mark.parametrize("row", [2, 3, 4])
def test_formulas_that_were_never_calculated_are_refused(write, names, row):
    rows = [["w", "t"], [1, 4], [2, 6]]
    rows.insert(row - 1, ["=1+0.5", "=2+0.5"])
    with pytest.raises(InputError, match=f"row {row}, column 1 .*formula that was never calculated. Open"):
        read(write(rows), names)


@pytest.mark.parametrize(
    "change",
    [
        lambda book, sheet: (book.set_calc_mode("manual"), sheet.write("B2", "=1+1")),
        lambda book, sheet: sheet.write_array_formula("A2:B2", "{=C2:D2}"),
    ],
)
def test_zeros_of_manual_mode_and_of_arrays_are_refused(change):
    with pytest.raises(InputError, match=r"row 2, column 2 .*never calculated"):
        read(by_xlsxwriter([["name", "w", "t"], ["a", 1, 2]], change))


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter])
def test_formulas_in_other_columns_do_not_become_zeros(write):
    columns, notes = read(write([["w", "t", "area"], [1, 0, "=A2*B2"]]))
    assert columns == {"w": [1], "t": [0], "area": ["=A2*B2"]} and "column 3 ('area')" in notes


def test_calculated_formulas_count_by_their_values():
    blank = '=IF(A2>5,1,"")', "BLANK"
    rows = [["w", "t", "n"], [1, 4, ("=1+1", 2)], [("=A2-1", 0), ("=SUM(A2:B2)", 5), 3], [blank, blank]]
    expected = {"w": [1, 0], "t": [4, 5], "n": ["2", "3"]}
    assert read(as_a_spreadsheet_saves(rows)) == (expected, "")
    assert read(by_xlsxwriter([["w", "t"], [1, ("=A2*2", 2)]])) == ({"w": [1], "t": [2]}, "")
    assert "only on request" in read(as_a_spreadsheet_saves(rows, b'<calcPr calcMode="manual"/>'))[1]
    assert "all of them are 0" in read(as_a_spreadsheet_saves([["w", "t"], [1, "=A2*2"]]))[1]


UNITS = [
    ",mm,mm",
    "-,[mm],(in)",
    "Unit,furlong,-",
    "text,N/mm²,kN·m",
    ",µm,",
    ",mm,1",
    ",1/s,°C",
    "---,---,---",
    ",width,thickness\n,m,%",
]


@pytest.mark.parametrize("row", UNITS)
def test_a_row_of_units_is_left_out_with_a_note(row):
    columns, notes = read(TWO.replace("\n", f"\n{row}\n", 1))
    assert columns == read(TWO)[0] and re.search("row 2 .* units", notes)


def test_units_are_no_header_where_the_variables_are_unknown():
    assert read(TWO.replace("\n", "\n,mm,kg\n", 1), ())[0] == read(TWO)[0]
    assert read("Beams,draft\nt,h\n1,2\n", ()) == ({"t": [1], "h": [2]}, "")


@pytest.mark.parametrize(
    "row",
    ["first,n/a,TBD", ",n/a,nan", "first,,", "first,-,-", ",2 mm,3 mm", ",mm,3", ",#REF!,#REF!", "a,one,two"],
)
def test_a_design_with_mistakes_is_not_taken_for_units(row):
    with pytest.raises(InputError, match="row 2, column 2"):
        read(TWO.replace("\n", f"\n{row}\n", 1))


def test_files_that_were_joined():
    part = TWO.replace("\n", "\n,mm,mm\n", 1)
    columns, notes = read(f"{part}\ufeff{part}")
    assert columns["w"] == [1, 2, 1, 2] and re.search("repeating the header: row 5 .*row 6", notes)
    with pytest.raises(InputError, match=r"row 6, .*'cm' is not a number"):
        read(part + part.replace("mm", "cm"))


SUMMARIES = {
    "Total": TWO + "Total,3,10",
    "GRAND TOTAL:": TWO + "\nGRAND TOTAL:,3.0,",
    "Summe": "name;w;t\nlight;1,0;4\nheavy;2;6\nSumme;3,0;10",
    "合計": TWO + "合計,3,10",
    "Σ": TWO + "Σ,3,10",
    "Total cost": TWO + "Total cost,,",
    "Totals": "w,t\n1,4\n2,6\nTotals,10",
    "All (sum)": TWO.replace("\n", "\nAll (sum),3,10\n", 1),
    "Average": TWO + "Sum,3,10\nAverage,1.5,5\nMin,1,4\nMax,2,6\nStd. dev.,0.71,1.41\nCount,2,2",
    "=SUM(A2:A3)": by_openpyxl([["w", "t"], [1, 4], [2, 6], ["=SUM(A2:A3)", "=SUM(B2:B3)"]]),
    "=SUBTOTAL(109,[t])": by_xlsxwriter([["w", "t"], [1, 4], [2, 6], ["", ("=SUBTOTAL(109,[t])", 10)]]),
}


@pytest.mark.parametrize("label", SUMMARIES)
def test_a_summary_is_left_out_with_a_note(label):
    columns, notes = read(SUMMARIES[label])
    assert (columns["w"], columns["t"]) == ([1, 2], [4, 6])
    assert notes.count("\n") == 0 and "left out as totals" in notes and repr(label) in notes


def test_subtotals_between_the_designs():
    text = TWO + "Steel total,3,10\na,5,1\nb,7,1\nSubtotal,12,2\nTotal,15,12"
    assert read(text)[0]["name"] == ["light", "heavy", "a", "b"]
    columns, notes = read(text, all_rows=True)
    assert columns["w"] == [1, 2, 3, 5, 7, 12, 15] and not notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (TWO + "Total,2.5,3", "taken as designs.*row 4"),
        (TWO + ",3,10", "row 4 is the sum.*totals"),
        ("w,t\n1,1\n2,2\n4,3\n7,6", "row 5 is the sum"),
        ("w,t\n1,1\n2,2\n3,3", "^$"),
        ("name,w,t\nmin,1,1\nmean,2,2\nmax,3,3", "^$"),
        ("case,w,t\ndead,2,2\nlive,2,2\nmax,2,2", "^$"),
        (TWO + "max,2,6\nsummit,3,3", "^$"),
    ],
)
def test_a_row_that_may_be_a_design_stays(text, note):
    columns, notes = read(text)
    assert len(columns["w"]) == text.count("\n") and re.search(note, notes)
