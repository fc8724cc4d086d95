"""Folders of synthetic wave files, built to the published layout."""

import numpy as np
import pandas as pd
import pytest

import mnarstats as mn
from mnarstats.datasets import _stat_files
from mnarstats.datasets._klips_files import read_klips
from mnarstats.errors import DataError, DataWarning

NA = np.nan
EXPECTED = pd.DataFrame(
    {
        "income08": [2.35, NA, NA, 4.0, NA, 0.0],
        "income07": [2.1, 1.25, 3.0, 3.5, 1.8, 0.9],
        "age": np.array([1, 2, 2, 3, 1, 3], dtype="int64"),
        "sex": np.array([1, 2, 1, 1, 2, 2], dtype="int64"),
    }
)


def waves(first=10, second=11):
    before = pd.DataFrame(
        [
            (102, 2, 35, 1, 1, 125),  # refuses
            (101, 1, 34, 1, 1, 210),  # responds
            (103, 1, 51, 1, 1, 300),  # leaves the panel
            (104, 1, 52, 1, 1, 350),  # becomes self-employed
            (105, 2, 20, 1, 1, 180),  # becomes self-employed and refuses
            (106, 2, 70, 1, 1, 90),  # reports zero
            (201, 1, 40, 1, 1, 200),  # stops working
            (202, 1, 40, 2, NA, NA),  # self-employed
            (203, 2, 16, NA, NA, NA),  # does not work
            (204, 2, 40, 1, 2, 100),  # temporary
            (205, 1, 40, 1, 1, -1),  # refuses the first wage
            (206, 1, -1, 1, 1, 200),  # age unknown
        ],
        columns=["pid", *(f"p{first:02d}{i}" for i in ("0101", "0107", "0211", "0314", "1642"))],
    )
    after = pd.DataFrame(
        [
            (301, 1, 150, NA),  # joins the panel
            (205, 1, 250, NA),
            (204, 1, 110, NA),
            (201, NA, NA, NA),
            (106, 1, 0, NA),
            (105, 2, NA, -1),
            (104, 2, NA, 400),
            (102, 1, -1, NA),
            (101, 1, 235, NA),
        ],
        columns=["pid", *(f"p{second:02d}{i}" for i in ("0211", "1642", "1672"))],
    )
    return before.assign(note="other item"), after


def write(frame, path):
    suffix = path.suffix.lower()
    if suffix == ".dta":
        frame.to_stata(path, write_index=False)
    elif suffix == ".xlsx":
        pytest.importorskip("openpyxl")
        with path.open("wb") as stream:
            frame.to_excel(stream, index=False, engine="openpyxl")
    else:
        declared = {name: [-1] for name in frame.select_dtypes("number")}
        pytest.importorskip("pyreadstat").write_sav(
            frame, str(path), missing_ranges=declared, column_labels=["LABELS"] * frame.shape[1]
        )


def fill(folder, before, after, suffix=".dta"):
    write(before, folder / f"klips10p{suffix}")
    write(after, folder / f"klips11p{suffix}")
    return folder


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xlsx"])
def test_links_the_waves(tmp_path, suffix):
    fill(tmp_path, *waves(), suffix)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    frame = read_klips(str(tmp_path))
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True, check_index_type=True)
    assert frame.attrs == {
        "left_out": {
            "not in the first year": 1,
            "not an employee": 2,
            "not a regular employee": 1,
            "covariate unknown": 2,
            "no earnings in the second year": 1,
            "employee with an empty wage in the second year": 0,
        },
        "nonrespondents": {"refused": 2, "left the panel": 1},
    }
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_other_years_upper_case_and_mixed_formats(tmp_path):
    before, after = waves(9, 12)
    write(before.rename(columns=str.upper), tmp_path / "KLIPS09P.DTA")
    write(after.rename(columns=str.upper), tmp_path / "Klips12p.sav")
    for other in ("klips12h.dta", "klips12p.pdf", "klips10p.dta", "~$klips12p.xlsx"):
        (tmp_path / other).write_text("never opened")
    renamed = EXPECTED.rename(columns={"income08": "income09", "income07": "income06"})
    pd.testing.assert_frame_equal(read_klips(tmp_path, [2006, 2009]), renamed)


def test_stata_files_longer_than_one_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(_stat_files, "_CHUNK_ROWS", 5)
    pd.testing.assert_frame_equal(read_klips(fill(tmp_path, *waves())), EXPECTED)


def test_spss_file_with_undeclared_cp949_labels(tmp_path):
    for path in fill(tmp_path, *waves(), ".sav").iterdir():
        assert b"LABELS" in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(b"LABELS", "월임금".encode("cp949")))
    pd.testing.assert_frame_equal(read_klips(tmp_path), EXPECTED)


def test_sas_files_are_read_by_pyreadstat_for_the_needed_columns_only(tmp_path, monkeypatch):
    # No free library writes .sas7bdat, so SPSS files without their signature stand in.
    pyreadstat = pytest.importorskip("pyreadstat")
    for path in list(fill(tmp_path, *waves(), ".sav").iterdir()):
        path.with_suffix(".sas7bdat").write_text(str(path.rename(path.with_suffix(".bak"))))
    asked = []

    def read(path, **options):
        asked.extend(options.get("usecols", []))
        return pyreadstat.read_sav(path.replace(".sas7bdat", ".bak"), user_missing=True, **options)

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", read)
    pd.testing.assert_frame_equal(read_klips(tmp_path), EXPECTED)
    assert "p101642" in asked
    assert "note" not in asked


def test_refusals_recoded_as_missing_give_a_warning(tmp_path):
    before, after = waves()
    with pytest.warns(DataWarning, match="1 employee.*recoded as missing"):
        frame = read_klips(fill(tmp_path, before, after.replace({"p111642": {-1: NA}})))
    assert frame.attrs["left_out"]["employee with an empty wage in the second year"] == 1
    assert len(frame) == len(EXPECTED) - 1


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("pid", 101, "101 in observation 1, 101 in observation 2.*duplicated"),
        ("pid", NA, "needs a person's key"),
        ("p100101", 0, "Code sex"),
        ("p100107", 999, "whole years"),
        ("p100211", 0, "codes start at 1"),
        ("p101642", -9, "missing-value code"),
        ("p101642", 999999, "missing-value code"),
    ],
)
def test_wrong_values(tmp_path, column, value, cause):
    before, after = waves()
    before[column] = [value, *before[column][1:]]
    with pytest.raises(DataError, match=f"klips10p.dta: column '{column}'.*{cause}"):
        read_klips(fill(tmp_path, before, after))


def test_waves_that_cannot_give_a_sample(tmp_path):
    before, after = waves()
    with pytest.raises(DataError, match="klips11p.dta has no column 'p111642'"):
        read_klips(fill(tmp_path, before, after.drop(columns="p111642")))
    with pytest.raises(DataError, match="klips11p.dta has column names but no rows"):
        read_klips(fill(tmp_path, before, after[:0]))
    with pytest.raises(DataError, match="no pid in common"):
        read_klips(fill(tmp_path, before, after.assign(pid=after["pid"] + 1000)))
    with pytest.raises(DataError, match="Nobody.*not an employee: 12"):
        read_klips(fill(tmp_path, before.assign(p100211=2), after))


def test_absent_repeated_and_single_waves(tmp_path):
    fill(tmp_path, *waves())
    with pytest.raises(DataError, match="no person file for 2009: klips12p.*'klips10p.dta'"):
        read_klips(tmp_path, (2008, 2009))
    with pytest.raises(DataError, match="Pass its folder"):
        read_klips(tmp_path / "klips10p.dta")
    (tmp_path / "klips11p.sav").write_text("a second copy")
    with pytest.raises(DataError, match="for 2008: 'klips11p.dta', 'klips11p.sav'"):
        read_klips(tmp_path)


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xlsx"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
def test_interrupted_download(tmp_path, suffix, share):
    # Rows lost from the second wave must never pass for people who left the panel.
    path = fill(tmp_path, *waves(), suffix) / f"klips11p{suffix}"
    raw = path.read_bytes()
    path.write_bytes(raw[: int(share * len(raw))])
    with pytest.raises(DataError, match=f"klips11p{suffix} cannot be read.*download"):
        read_klips(tmp_path)


def test_damaged_sas_file(tmp_path):
    pytest.importorskip("pyreadstat")
    write(waves()[0], tmp_path / "klips10p.dta")
    (tmp_path / "klips11p.sas7bdat").write_text("<html>Please log in</html>")
    with pytest.raises(DataError, match="cannot be read as a .sas7bdat file"):
        read_klips(tmp_path)


def follow(folder, rows, suffix=".dta", wave=11, without=(), **first):
    """Link regular employees to second-year rows of the items below."""
    items = ["0211", "1641", "1642", "1671", "1672", "1673"]
    after = pd.DataFrame(rows, columns=items, dtype=float).drop(columns=list(without))
    known = {"0101": 1, "0107": 40, "0211": 1, "0314": 1, "1642": 200}
    before = pd.DataFrame(known | {item[1:]: v for item, v in first.items()}, after.index)
    for number, frame in ((wave - 1, before), (wave, after)):
        named = frame.add_prefix(f"p{number:02d}").assign(pid=frame.index + 1)
        write(named, folder / f"klips{number:02d}p{suffix}")
    return read_klips(folder, (1996 + wave, 1997 + wave))


EARNINGS = [
    ((1, 1, 235, NA, NA, NA), 2.35),
    ((1, 2, NA, NA, NA, NA), 0),  # unpaid
    ((1, 2, -1, NA, NA, NA), 0),
    ((1, -1, NA, NA, NA, NA), NA),  # refuses to say whether paid
    ((2, NA, NA, 1, 400, NA), 4),
    ((2, NA, NA, 2, NA, 50), -0.5),  # a loss
    ((2, NA, NA, 2, 0, 1), -0.01),  # a loss that is not the code -1
    ((2, NA, NA, 2, NA, -1), NA),  # refuses the size of the loss
    ((2, NA, NA, 2, NA, NA), NA),
    ((2, NA, NA, -1, NA, NA), NA),
    ((-1, NA, NA, NA, NA, NA), NA),  # refuses the type of work
    ((-1, NA, 150, NA, NA, NA), 1.5),  # and yet gives a wage
]


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xlsx"])
def test_unpaid_work_losses_and_a_refused_type_of_work(tmp_path, suffix):
    rows, expected = zip(*EARNINGS, strict=True)
    frame = follow(tmp_path, [*rows, [NA] * 6], suffix)
    np.testing.assert_array_equal(frame["income08"], expected)
    assert frame.attrs["nonrespondents"] == {"refused": 5, "left the panel": 0}
    assert frame.attrs["left_out"]["no earnings in the second year"] == 1


def test_no_profit_is_no_income_in_wave_2_only(tmp_path):
    rows = [(2, NA, NA, 2, NA, 50), (2, NA, NA, 1, 300, NA)]
    assert follow(tmp_path, rows, wave=2)["income99"].tolist() == [0, 3]
    assert follow(tmp_path, rows, wave=2, without=["1673"])["income99"].tolist() == [0, 3]
    assert follow(tmp_path, rows, wave=3)["income00"].tolist() == [-0.5, 3]
    np.testing.assert_array_equal(follow(tmp_path, rows, without=["1673"])["income08"], [NA, 3])


def test_unpaid_in_the_first_year(tmp_path):
    frame = follow(tmp_path, [EARNINGS[0][0]] * 3, p1641=[1, 2, -1], p1642=[200, NA, NA])
    assert frame["income07"].tolist() == [2, 0]
    assert frame.attrs["left_out"]["covariate unknown"] == 1


def test_a_loss_that_looks_like_a_code(tmp_path):
    with pytest.raises(DataError, match="'p111673' has 999999.*missing-value code"):
        follow(tmp_path, [(2, NA, NA, 2, NA, 999999)])


def test_a_run_of_years_in_long_form(tmp_path):
    for wave in (11, 12):
        for number, frame in zip((10, wave), waves(10, wave), strict=True):
            write(frame, tmp_path / f"klips{number}p.dta")
    long = mn.datasets.load_klips(tmp_path, (2007, 2009), long=True)
    wide = long.pivot(index="pid", columns="year", values="income")
    pair = mn.datasets.load_klips(tmp_path, (2007, 2009))
    np.testing.assert_array_equal(wide[[2009, 2007]], pair[["income09", "income07"]])
    assert long.equals(mn.datasets.load_klips(tmp_path, range(2007, 2010), long=True))
    assert len(mn.datasets.load_klips(long=True, truth=True).dropna(subset="income_full")) == 5002
