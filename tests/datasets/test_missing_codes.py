"""Declared missing values and labels mean the same in waves and extracts. Files are synthetic."""

import numpy as np
import pandas as pd
import pytest

from mnarstats.datasets import _stat_files, load_klips
from mnarstats.errors import DataError, DataWarning

pyreadstat = pytest.importorskip("pyreadstat")
NA = np.nan
FIRST = {"p100101": 1, "p100107": 40, "p100211": 1, "p100314": 1, "p101642": 200}


def write(path, columns, labels=None, declared=None):
    frame, options = pd.DataFrame(columns), {"variable_value_labels": labels}
    if path.suffix == ".sav":
        pyreadstat.write_sav(frame, str(path), missing_ranges=declared, **options)
    else:
        pyreadstat.write_dta(frame, str(path), missing_user_values=declared, **options)
    return path


def waves(folder, second, suffix=".sav", first=None, **meta):
    pid = {"pid": range(1, len(pd.DataFrame(second)) + 1)}
    write(folder / "klips10p.sav", pid | FIRST | (first or {}), **meta if first else {})
    second = pid | {"p110211": 1, "p111642": NA, "p111672": NA} | second
    write(folder / f"klips11p{suffix}", second, **{} if first else meta)
    return load_klips(folder)


@pytest.fixture(params=["waves", "extract"])
def incomes(request, tmp_path):
    """Read two people's incomes, of which the second is a code with some metadata."""

    def read(code, suffix=".sav", label=None, declared=None):
        name, known = ("p111642", 200) if request.param == "waves" else ("income08", 2)
        text = isinstance(code, str) and suffix == ".sav"
        column = {name: [str(known) if text else known, code]}
        meta = {
            "labels": label and {name: {code: label}},
            "declared": declared and {name: declared},
        }
        if request.param == "waves":
            return waves(tmp_path, column, suffix, **meta)["income08"].tolist()
        column |= {"income07": 2.0, "age": 1, "sex": 1}
        return load_klips(write(tmp_path / f"a{suffix}", column, **meta))["income08"].tolist()

    return read


@pytest.mark.parametrize(
    ("code", "options"),
    [
        (9999, {"declared": [9999]}),
        (999999, {"declared": [-1, 999999], "label": "Edited out"}),
        (-8, {"declared": [{"lo": -9, "hi": -1}]}),
        (97, {"declared": [{"lo": -np.inf, "hi": -1}, 97]}),
        (9998, {"declared": [{"lo": 9000, "hi": np.inf}]}),
        ("X", {"declared": ["X"]}),
        ("98", {"declared": ["98"]}),
        ("X", {"label": "Refused"}),
        ("98", {"label": "모름"}),
        (-9, {"label": "Refused", "suffix": ".dta"}),
        ("a", {"declared": ["a"], "suffix": ".dta"}),
        ("z", {"declared": ["z"], "label": "응답 거절", "suffix": ".dta"}),
    ],
)
def test_a_missing_code_is_a_nonrespondent(incomes, code, options):
    np.testing.assert_array_equal(incomes(code, **options), [2, NA])


REFUSALS = (
    "Don\u2019t know;Don`t Know;DONT KNOW;Do not know;Doesn't know;DK;DK/NA;D.K. / Ref.;Refusal;"
    "Refused to answer;Don't know or refused;Refused (spontaneous);99. Refused;(-1) 모름/무응답;"
    "Refused [99];No response;Non-response;No answer;Not answered;Not stated;Unknown;Missing;"
    "Prefer not to say;I'd rather not say;Declined to answer;Can't say;Did not answer;모름;"
    "잘 모르겠다;모름 \u318d 무응답;모름, 응답거부;무 응답;미응답;답변 거절;거절;응답 안 함;결측"
)


def test_refusals_in_any_usual_spelling(incomes):
    kept = [label for label in REFUSALS.split(";") if not np.isnan(incomes(9, label=label)[1])]
    assert kept == []


def test_refusals_written_in_the_cells(tmp_path):
    cells = ["2", *REFUSALS.split(";")]
    frame = pd.DataFrame({"income08": cells, "income07": 2, "age": 1, "sex": 1})
    frame.to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(
        load_klips(tmp_path / "a.csv")["income08"], [2] + [NA] * (len(cells) - 1)
    )


def test_other_labels_keep_their_values(incomes):
    for label in ("No income", "소득 없음", "Top-coded", "Refuse collector", "Known", "응답", " "):
        assert incomes(0, label=label) == [2, 0]


def test_a_label_that_only_mentions_a_refusal_warns(incomes):
    with pytest.warns(DataWarning, match="9.* is taken as a refusal for its label 'Proxy refused"):
        np.testing.assert_array_equal(incomes(9, label="Proxy refused by phone"), [2, NA])


def test_a_label_with_a_thousands_separator(tmp_path):
    labels = {"p111642": {1200: "1,200"}}
    assert waves(tmp_path, {"p111642": [1200]}, labels=labels)["income08"].tolist() == [12]
    with pytest.raises(DataError, match="decimal mark or a thousands separator"):
        waves(tmp_path, {"p111642": [1]}, labels={"p111642": {1: "1,200"}})


@pytest.mark.parametrize("label", ["Not applicable", "N/A", "비해당", "해당 없음"])
@pytest.mark.parametrize(("suffix", "skip", "refusal"), [(".sav", -2, -8), (".dta", "b", "a")])
def test_a_question_that_did_not_apply_is_no_refusal(
    tmp_path, monkeypatch, label, suffix, skip, refusal
):
    monkeypatch.setattr(_stat_files, "_CHUNK_ROWS", 1)
    second = {
        "p110211": [1, skip, refusal, 2],
        "p111642": [235, skip, skip, skip],
        "p111672": [skip, skip, skip, refusal],
    }
    labels = {name: {skip: label, refusal: "Refused"} for name in second}
    declared = {name: [skip, refusal] for name in second}
    frame = waves(tmp_path, second, suffix, labels=labels, declared=declared)
    np.testing.assert_array_equal(frame["income08"], [2.35, NA, NA])
    assert frame.attrs["left_out"]["no earnings in the second year"] == 1
    assert frame.attrs["nonrespondents"] == {"refused": 2, "left the panel": 0}


def test_an_unlabelled_code_for_skipped_questions_warns(tmp_path):
    second = {"p110211": [1, -2], "p111642": [235, -2], "p111672": [-2, -2]}
    with pytest.warns(DataWarning, match="1 nonrespondent.*may have stopped working"):
        waves(tmp_path, second, declared={name: [-2] for name in second})


def test_codes_in_the_first_wave(tmp_path):
    first = {
        "p100101": ["B", "A", "A", "Z"],
        "p100107": [30, 99, 40, 40],
        "p101642": [150, 200, 9999, 200],
    }
    labels = {"p100101": {"A": "남자", "B": "여자", "Z": "무응답"}, "p100107": {99: "DK"}}
    meta = {"labels": labels, "declared": {"p101642": [9999]}}
    frame = waves(tmp_path, {"p111642": [235] * 4}, first=first, **meta)
    assert frame.to_numpy().tolist() == [[2.35, 1.5, 1, 2]]
    assert frame.attrs["left_out"]["covariate unknown"] == 3


def test_labels_on_text_codes_outrank_them(tmp_path):
    columns = {"income08": 2.0, "income07": 2.0, "age": ["c", "a"], "sex": ["1", "2"]}
    labels = {"age": {"a": "under 35", "c": "52+"}, "sex": {"1": "female", "2": "male"}}
    frame = load_klips(write(tmp_path / "a.sav", columns, labels))
    assert frame[["age", "sex"]].to_numpy().tolist() == [[3, 2], [1, 1]]
    with pytest.raises(DataError, match="'sex' has '2'.*give this code to another group"):
        load_klips(write(tmp_path / "a.sav", columns, labels | {"sex": {"1": "female"}}))


def test_text_codes_in_cp949(tmp_path):
    columns = {"income08": ["2", "QQQQ"], "income07": 2.0, "age": 1, "sex": ["WWWW", "1"]}
    path = write(tmp_path / "a.sav", columns, {"sex": {"WWWW": "female"}}, {"income08": ["QQQQ"]})
    raw = path.read_bytes().replace(b"QQQQ", "기타".encode("cp949"))
    path.write_bytes(raw.replace(b"WWWW", "둘째".encode("cp949")))
    np.testing.assert_array_equal(load_klips(path)[["income08", "sex"]], [[2, 2], [NA, 1]])
