"""One file with the four columns. Every file here is synthetic."""

import io
import sys
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

from mnarstats.datasets._klips_files import read_klips
from mnarstats.errors import DataError, DataWarning, DependencyError, OptionError

HEADER = "income08,income07,age,sex\n"
TEXT = HEADER + "2.35,2.1,1,1\n,1.25,2,2\n3.125,4,3,1\n"
KOREAN = HEADER + "2.35,2.1,1,남자\n모름/무응답,1.25,2,여자\n3.125,4,3,남\n"
EXPECTED = pd.DataFrame(
    {
        "income08": [2.35, np.nan, 3.125],
        "income07": [2.1, 1.25, 4.0],
        "age": np.array([1, 2, 3], dtype="int64"),
        "sex": np.array([1, 2, 1], dtype="int64"),
    }
)


def check(path):
    before = path.read_bytes()
    frame = read_klips(path)
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True, check_index_type=True)
    assert path.read_bytes() == before


@pytest.fixture
def save(tmp_path):
    def write(content, encoding="utf-8", name="synthetic.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "synthetic.xlsx")
        return tmp_path / "synthetic.xlsx"

    return write


def sheet_rows(first=2.35, second=None):
    return [list(EXPECTED), [first, 2.1, 1, 1], [second, 1.25, 2, 2], [3.125, 4, 3, 1]]


def edit_xml(path, old, new):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as target:
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))


LAYOUTS = {
    "plain": TEXT,
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "aligned": "income08  income07 age sex\n 2.35 2.1  1 1\n  .  1.25  2 2\n3.125 4 3 1 \n",
    "decimal comma": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal comma": HEADER + '"2,35","2,1",1,1\n,"1,25",2,2\n"3,125",4,3,1\n',
    "upper case and padding": TEXT.upper().replace(",", " , "),
    "title": "Synthetic income08 income07 age sex\n\nsep=,\n" + TEXT,
    "blank rows": TEXT.replace("\n", "\n \n,,,\n"),
    "separator ends every line": TEXT.replace("\n", ",\n"),
    "separator ends every row": HEADER + TEXT.removeprefix(HEADER).replace("\n", ",\n"),
    "other columns": ",sex,age,note,income07,income08\n"
    '0,1,1,"a,\nb",2.1,2.35\n1,2,2,,1.25,\n2,1,3,,4,3.125',
    "number spellings": HEADER + "235E-2,+2.10,1.0,\uff11\n,1.25,2,2\n3.125,4.,3,1\n",
    "labels": HEADER + "2.35,2.1,under 35,Male\n,1.25,35-51,2. female\n3.125,4,52+,M\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_layouts(save, layout):
    check(save(LAYOUTS[layout]))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp949"]
)
def test_korean_text(save, encoding):
    check(save(KOREAN, encoding))


def test_decomposed_hangul_and_a_stray_byte(save):
    check(save(unicodedata.normalize("NFD", KOREAN)))
    check(save(KOREAN.encode().replace(b"\n", b",\xff\n")))


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman"])
def test_western_code_pages(save, encoding):
    check(save(TEXT.replace("\n", ",café\n"), encoding))


@pytest.mark.parametrize(
    "gap", [".", ".a", "NA", "n/a", "#N/A", "#NULL!", "NaN", "null", "-", "-1", "-1.00", "Refused"]
)
def test_missing_value_spellings(save, gap):
    check(save(TEXT.replace("\n,", f"\n{gap},")))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\n\n", "no column names"),
        (HEADER, "no rows"),
        (TEXT.replace("income07", "incme07"), "no column 'income07'.*Did you mean 'incme07'"),
        (TEXT.replace("\n", ",AGE\n"), "more than one column named 'age'"),
        (TEXT.replace("2.35", "about 2"), "'income08' has 'about 2' in line 2"),
        (TEXT.replace("2.35", "#DIV/0!"), "'#DIV/0!' in line 2"),
        (TEXT.replace("2.35", " -   "), "'-   ' in line 2"),
        (TEXT.replace("2.35", "none"), "'none' in line 2"),
        (TEXT.replace("2.35", "inf"), "finite number"),
        (TEXT.replace("2.35", "1e999"), "finite number"),
        (TEXT.replace("2.35", "2²"), "finite number"),
        (TEXT.replace("2.35", "-9"), "missing-value code"),
        (TEXT.replace("2.35", "9999"), "missing-value code"),
        (TEXT.replace("2.35", '"1,200"'), "'1,200' in line 2.*'3.125' in line 4.*decimal mark"),
        (HEADER + '"1,200",2,1,1\n', "decimal mark or a thousands separator"),
        (TEXT.replace("2.35", "2,35"), "line 2 has 5 field"),
        ("age,sex,income07,income08\n1,1,2,5,\n1,1,2,3\n", "line 2 has 5 field"),
        (TEXT + "2.5,1", "line 5 has 2 field"),
        (TEXT.replace("2.35", '"2.35'), "line 2 .*quotes"),
        (HEADER + "235,210,1,1\n", "median of 235.*Divide by 100"),
        (HEADER + "2,2,41,1\n", "'age' has '41' in line 2.*not in years"),
        (HEADER + "2,2,1,0\n", "'sex' has '0' in line 2"),
        (HEADER + "2,2,1,\n", "every row lacks 'sex'"),
        (TEXT.encode() + b"\0\0\0", "damaged"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it as .xlsx"),
    ],
)
def test_errors_name_the_file_and_the_cause(save, content, cause):
    with pytest.raises(DataError, match=f"synthetic.csv.*{cause}"):
        read_klips(save(content))


def test_rows_without_a_covariate_are_counted(save):
    with pytest.warns(DataWarning, match="2 row.*'income07' or 'age'; the first is line 5"):
        frame = read_klips(save(TEXT + "1,-1,1,1\n1,1,,1\n"))
    pd.testing.assert_frame_equal(frame, EXPECTED)
    assert frame.attrs == {
        "left_out": {"covariate unknown": 2},
        "nonrespondents": {"income missing": 1},
    }


def test_years_name_the_income_columns(save):
    path = save(TEXT.replace("income08", "income00").replace("income07", "income99"))
    assert list(read_klips(path, (1999, 2000))) == ["income00", "income99", "age", "sex"]
    with pytest.raises(DataError, match="check `years`"):
        read_klips(path)


@pytest.mark.parametrize(
    "years", [2007, (2007,), (2008, 2007), (2007, 2007), (10, 11), ("2007", "2008"), (2007.5, 2009)]
)
def test_bad_years(save, years):
    with pytest.raises(OptionError, match="two calendar years"):
        read_klips(save(TEXT), years)


def test_bad_paths(save, tmp_path):
    save(TEXT)
    with pytest.raises(DataError, match="does not exist. Did you mean 'synthetic.csv'"):
        read_klips(tmp_path / "synthetc.csv")
    with pytest.raises(DataError, match="Unpack it"):
        read_klips(save(b"PK\x03\x04", name="waves.zip"))
    for path in ("", 2007, EXPECTED):
        with pytest.raises(OptionError, match="path must name"):
            read_klips(path)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_floats_and_labels(tmp_path, version):
    path = tmp_path / "synthetic.dta"
    frame = EXPECTED.fillna(-1).astype({"income08": "float32"}).rename(columns=str.upper)
    labels = {"SEX": {1: "male", 2: "female"}, "AGE": {1: "a", 2: "b", 3: "c"}}
    frame.to_stata(path, version=version, value_labels=labels)
    check(path)


def test_stata_labels_outrank_alphabetical_codes(tmp_path):
    path = tmp_path / "synthetic.dta"
    frame = EXPECTED.assign(age=[2, 1, 3], sex=[2, 1, 2], income07=[2, 1, 3])
    labels = {
        "sex": {1: "female", 2: "male"},
        "age": {1: "35-51", 2: "<35", 3: ">51"},
        "income07": {1: "1.25", 2: "2.1", 3: "4"},
    }
    frame.to_stata(path, value_labels=labels)
    check(path)

    frame.to_stata(path, value_labels=labels | {"sex": {1: "female", 2: "gentleman"}})
    with pytest.raises(DataError, match="'sex'.*give this code to another group"):
        read_klips(path)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_in_cp949(tmp_path, version):
    path = tmp_path / "synthetic.dta"
    labels = {"sex": {1: "FFFF", 2: "MMMM"}}
    EXPECTED.assign(sex=[2, 1, 2]).to_stata(path, version=version, value_labels=labels)
    raw = path.read_bytes().replace(b"FFFF", "여자".encode("cp949"))
    path.write_bytes(raw.replace(b"MMMM", "남자".encode("cp949")))
    check(path)


def test_spss_declared_missing_codes(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / "synthetic.sav"
    pyreadstat.write_sav(
        EXPECTED.fillna(98).assign(sex=[0, 1, 0]),
        str(path),
        missing_ranges={"income08": [98]},
        variable_value_labels={"sex": {0: "남자", 1: "여자"}},
    )
    check(path)


def test_workbook_with_notes_and_a_title(workbook):
    table = [[None, *row] for row in sheet_rows("2,35", "#N/A")]
    path = workbook(notes=[["age", "in three groups"]], data=[["Synthetic"], [], *table])
    check(path)
    check(path.rename(path.with_suffix(".csv")))


def test_workbook_that_understates_its_range(workbook):
    path = workbook(data=sheet_rows())
    edit_xml(path, b'ref="A1:D4"', b'ref="A1:D2"')
    check(path)


def test_workbook_formulas(workbook):
    path = workbook(data=sheet_rows("=235/100", "=T(1)"))
    with pytest.raises(DataError, match="cell A2 has a formula with no stored result"):
        read_klips(path)
    edit_xml(path, b"235/100</f>", b"235/100</f><v>2.35</v>")
    edit_xml(path, b'r="A3"', b'r="A3" t="str"')
    check(path)


@pytest.mark.parametrize("cell", [True, pd.Timestamp("2008-02-01").to_pydatetime(), "#REF!"])
def test_workbook_cells_that_are_not_numbers(workbook, cell):
    with pytest.raises(DataError, match="sheet 'data'.*'income08' has .* in row 2"):
        read_klips(workbook(data=sheet_rows(cell)))


def test_workbook_with_two_tables(workbook):
    with pytest.raises(DataError, match="sheets 'old', 'new'"):
        read_klips(workbook(old=sheet_rows(), new=sheet_rows()))


def test_only_workbooks_and_spss_need_the_extra(save, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    EXPECTED.to_stata(tmp_path / "synthetic.dta")
    check(tmp_path / "synthetic.dta")
    check(save(TEXT))
    for name, package in [("synthetic.sav", "pyreadstat"), ("synthetic.xlsx", "openpyxl")]:
        with pytest.raises(DependencyError, match=f"pip install {package}"):
            read_klips(save(b"content", name=name))
