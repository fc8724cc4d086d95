import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import fit, quiet
from matplotlib.figure import Figure

import mnarstats as mn
from mnarstats.errors import OptionError

PLOTS = {
    "partial": lambda r, **k: r.plot_partial(**k),
    "risk": lambda r, **k: r.plot_risk(**k),
    "weights": lambda r, **k: r.plot_weights(**k),
    "identification": lambda r, **k: r.propensity.identification().plot(**k),
    "sensitivity": lambda r, **k: r.sensitivity([-1, 0]).plot(**k),
    "compared curves": lambda r, **k: mn.compare({"$^$": r, "_b": r}).plot_partial(**k),
    "compared boxes": lambda r, **k: mn.compare({"$^$": r}).plot_predictions(**k),
}


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_is_labelled_and_takes_axes(frame, name, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    # As mathematics, these names would not even render.
    data = frame.rename(columns={"y": "$_$", "x": "$^$"})
    results = fit(data, "Q('$_$') ~ bs(Q('$^$')) + z")
    figure = PLOTS[name](results)
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()
    figure.savefig(io.BytesIO(), dpi=30)
    own, ax = plt.subplots()
    assert PLOTS[name](results, ax=ax) is own and ax.has_data()


def test_partial_curves_and_bands_are_the_predictions(frame):
    results = fit(frame, "y ~ bs(x) + z + g + flag")
    figure = results.plot_partial("x", by=["g", "flag"], at={"z": 1})
    assert [ax.get_title() for ax in figure.axes[2:4]] == [
        "g = c, flag = False",
        "g = a, flag = True",
    ]
    x, y = figure.axes[3].lines[0].get_data()
    table = results.get_prediction({"x": x, "z": 1, "g": "a", "flag": True}).summary_frame()
    np.testing.assert_allclose(y, table["mean"])
    band = figure.axes[3].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(table["mean_ci_upper"].max())


def test_partial_along_levels_and_overlaid(frame):
    results = fit(frame)
    assert list(results.plot_partial("g").axes[0].lines[0].get_xdata()) == ["a", "b", "c"]
    _, ax = plt.subplots()
    results.plot_partial("x", by="z", ax=ax)
    assert len(ax.lines) == len(ax.get_legend().texts) == 3
    with pytest.raises(OptionError, match="Did you mean 'x'"):
        results.plot_partial("xx")


def test_study_boxes_show_failures():
    with quiet():
        study = mn.simulation.run_study(2, methods=["R", "N"], n_train=35, progress=False)
    figure = mn.simulation.plot_study(study, "s_mae")
    assert len(figure.axes) == 4 and figure.axes[3].get_ylabel() == "S-MAE"
    assert figure.axes[3].get_xticklabels()[1].get_text() == "N\n6 failed"


@pytest.mark.parametrize(
    "options", [{"x": ["x", "z"]}, {"by": 3}, {"at": "mean"}, {"at": {"z": [0, 1]}}, {"ax": 3}]
)
def test_bad_plot_arguments(frame, options):
    with pytest.raises(OptionError):
        fit(frame).plot_partial(**options)
