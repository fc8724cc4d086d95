import csv
import io
import re

import pytest
from helpers import fit, fresh_process, said
from statsmodels.iolib.summary import Summary

import mnarstats as mn
from mnarstats.errors import OptionError


def test_the_summary_shows_the_fit(frame):
    results = fit(frame)
    text, weights = said(results), results.propensity.weights.loc[lambda w: w > 0]
    missing = frame["y"].isna().sum()
    assert isinstance(results.summary(), Summary)
    for part in [
        "No. Observations: 600",
        f"Missing: {missing} ({missing / 600:.1%})",
        "Method: IPW",
        "Loss: L2",
        "Converged: True",
        f"Y {results.propensity.params['Y']:.4f} {results.propensity.bse['Y']:.4f}",
        f"{weights.min():.2f} to {weights.max():.2f}",
        f"Effective sample size: {weights.sum() ** 2 / (weights**2).sum():.0f}",
        f"Respondents' mean {frame['y'].mean():.4f}",
        f"Corrected mean {results.mean().estimate:.4f} {results.mean().std_err:.4f}",
        f"bs(x)[2] {results.params['bs(x)[2]']:.4f}",
    ]:
        assert part in text
    assert "P>" not in str(results.summary().tables[-1])
    assert max(map(len, str(results.summary()).splitlines())) <= 78


@pytest.fixture
def hostile(frame):
    data = frame.rename(columns={"y": "=1+1", "x": "<b>"})
    data["g"] = data["g"].map({"a": "0", "b": "a_b & c", "c": '50% of {$,"\\}'})
    return fit(data, "Q('=1+1') ~ Q('<b>') + g", "R ~ g + Y").summary()


def test_html_is_escaped(hostile):
    for text in (hostile._repr_html_(), "".join(table.as_html() for table in hostile.tables)):
        assert "<b>" not in text and "&lt;b&gt;" in text and "a_b &amp; c" in text


def test_latex_is_escaped(hostile):
    text = hostile.as_latex()
    assert r"a\_b \& c" in text and r'50\% of \{\$,"\textbackslash{}\}' in text
    assert not re.search(r"(?<!\\)[%$_#]|[~<>]", text)
    for table in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end\{tabular\}", text, re.S):
        rows = [line for line in table[1].splitlines() if line.endswith(r"\\")]
        assert {len(re.split(r"(?<!\\)&", row)) for row in rows} == {len(table[0])}


def test_csv_keeps_cells_whole_and_inert(hostile, frame):
    assert ['g[T.50% of {$,"\\}]'] in [row[:1] for row in csv.reader(io.StringIO(hostile.as_csv()))]
    summary = fit(frame.rename(columns={"x": "+x"}), "y ~ I(-Q('+x'))").summary()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert all(float(cell) < 0 for cell in cells if cell.startswith(("=", "+", "-", "@")))
    table = type(summary.tables[0])("t", None, [["=1+1", "-2.5"]], "lr")
    assert table.as_csv() == "t\n'=1+1,-2.5"


def test_compare(frame):
    fits = [fit(frame, method=method) for method in ("naive", "ipw", "ipw")]
    table = mn.compare(fits).frame
    assert list(table.index) == ["naive L2", "ipw L2", "ipw L2 (2)"]
    assert table["mean"].tolist() == [each.mean().estimate for each in fits]
    assert mn.compare(*fits).frame.equals(table)
    assert "<b>" not in mn.compare({"<b>": fits[0]})._repr_html_()
    with pytest.raises(OptionError, match="results of fit"):
        mn.compare([fits[0], 3])


def test_heavy_packages_load_on_use(tmp_path):
    code = (
        "import sys, mnarstats as mn\n"
        "mn.mnarboost('income08 ~ income07', mn.datasets.load_klips(), 'R ~ Y').fit()\n"
        "print([m for m in ('matplotlib', 'sklearn', 'formulaic', 'joblib') if m in sys.modules])"
    )
    assert fresh_process(code, tmp_path).strip() == "[]"
