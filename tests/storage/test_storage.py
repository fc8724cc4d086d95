"""Pickle, and the saved format."""

import json
import os
import pickle
import zipfile
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, fit, fresh_process, said, survey_frame
from sklearn.linear_model import Ridge

import mnarstats as mn
from mnarstats.errors import MNARWarning, RowsNeededError, StorageError
from mnarstats.storage import schema

MODELS = [
    {},
    {"method": "naive", "loss": mn.losses.Quantile(0.8)},
    {"method": "bj", "outcome_model": mn.EmpiricalOutcome(), "weights": "k", "strata": "g"},
    {
        "method": "ipwn",
        "engine": "formulaic",
        "formula": "np.log(y) ~ cr(x, df=4, constraints='center') + poly(z, 2)",
    },
    {
        "formula": "y ~ cr(x, df=4, constraints='center') + center(z) * C(k, Sum) + flag",
        "gamma_y": 0,
    },
    {"formula": "y ~ x + pd.cut(z, [-9, 0, 1, 9])", "missingness": "R ~ z + np.log(Y)"},
    {"how": {"learner": "componentwise", "cv": 3}},
    {"how": {"learner": "tree", "max_iter": 15}},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.mnar"


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("include_data", [False, True])
def test_round_trip(frame, path, options, include_data):
    results = fit(frame, **options)
    results.save(path, include_data=include_data)
    mn.load(path).save(path, include_data=include_data)
    loaded = mn.load(path)
    assert loaded.predict(frame).equals(results.predict(frame))
    assert loaded.summary().as_csv() == results.summary().as_csv()
    assert loaded.mean().conf_int() == results.mean().conf_int()
    if "how" not in options:
        tables = [each.get_prediction(frame).summary_frame() for each in (loaded, results)]
        pd.testing.assert_frame_equal(*tables)
    if include_data:
        assert loaded.fittedvalues.equals(results.fittedvalues)
        draws = [each.bootstrap(3, progress=False).predict(frame[:4]) for each in (loaded, results)]
        pd.testing.assert_frame_equal(*draws)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{j}" for j in range(600)], name="who"),
        pd.date_range("2020-01-01", periods=600),
        pd.MultiIndex.from_product([range(300), ["a", "b"]], names=["id", "wave"]),
    ],
)
def test_rows_keep_their_labels_and_gaps(frame, path, index):
    data = frame.convert_dtypes().astype({"g": "category"}).set_axis(index)
    data.iloc[3, data.columns.get_loc("flag")] = pd.NA
    with pytest.warns(match="Dropped 1"):
        results = fit(data)
    results.save(path, include_data=True)
    pd.testing.assert_series_equal(
        mn.load(path).fittedvalues, results.fittedvalues, check_index_type=False
    )


def test_by_default_the_file_holds_no_rows(path):
    data = survey_frame(20_000)
    fit(data).save(path)
    assert path.stat().st_size < 20_000
    with zipfile.ZipFile(path) as archive:
        raw = b"".join(archive.read(name) for name in archive.namelist())
    for value in data[["x", "z", "y"]].dropna().to_numpy()[:100].ravel():
        assert value.tobytes() not in raw and repr(float(value)).encode() not in raw
    loaded = mn.load(path)
    assert len(loaded.plot_partial().axes[0].collections) == 1
    for needs_rows in (
        lambda: loaded.fittedvalues,
        lambda: loaded.propensity.weights,
        lambda: loaded.bootstrap(5),
        lambda: loaded.impute(2),
        lambda: loaded.save(path, include_data=True),
        loaded.predict,
        loaded.sensitivity,
        loaded.plot_weights,
        loaded.propensity.identification,
    ):
        with pytest.raises(RowsNeededError, match="include_data=True"):
            needs_rows()


def test_a_fresh_process_reads_both_formats(frame, tmp_path, engine):
    knots, bend = [5, 12], lambda values: np.sqrt(values**2 + 1)  # noqa: F841
    own = fit(
        frame, "y ~ cr(x, df=4, constraints='center') + bend(z)", "R ~ bend(Y)", engine=engine
    )
    plain = fit(frame, "y ~ bs(x, knots=knots) + np.exp(z) + g", engine=engine)
    (tmp_path / "all.pkl").write_bytes(pickle.dumps((own, frame)))
    plain.save(tmp_path / "plain.mnar")
    code = (
        "import pickle, mnarstats as mn\n"
        "own, frame = pickle.load(open('all.pkl', 'rb'))\n"
        "print([each.predict(frame).tolist() for each in (own, mn.load('plain.mnar'))]"
        " + [own.sensitivity([0]).frame['mean'].item()])"
    )
    expected = [each.predict(frame).tolist() for each in (own, plain)]
    expected.append(own.sensitivity([0]).frame["mean"].item())
    assert json.loads(fresh_process(code, tmp_path)) == expected


def test_the_users_function_must_be_there_and_unchanged(frame, path):
    def bend(values):
        return values**2

    results = fit(frame, "y ~ x + bend(z)")
    with pytest.warns(MNARWarning, match="'bend', which the file cannot hold"):
        results.save(path)
    assert mn.load(path).predict(frame).equals(results.predict(frame))
    with pytest.raises(StorageError, match="Define or import it"):
        mn.load(path, eval_env={})
    with pytest.raises(StorageError, match="other values"):
        mn.load(path, eval_env={"bend": np.abs})


def test_a_failed_save_leaves_the_old_file_whole(frame, path, monkeypatch):
    fit(frame).save(path)
    before = path.read_bytes()
    with pytest.raises(StorageError, match="Ridge cannot be stored"):
        fit(frame, how={"learner": Ridge(), "max_iter": 3}).save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        fit(frame, method="bj").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(StorageError, match="folder exists"):
        fit(frame).save(path.parent / "absent" / "fit.mnar")


def test_truncated_and_damaged_files(frame, path):
    results = fit(frame)
    results.save(path)
    whole = path.read_bytes()
    for size in range(0, len(whole), 397):
        path.write_bytes(whole[:size])
        with pytest.raises(StorageError, match="truncated"):
            mn.load(path)
    for position in range(60, len(whole) - 300, 211):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 255]) + whole[position + 1 :])
        try:
            assert said(mn.load(path)) == said(results)
        except StorageError as error:
            assert "damaged" in str(error)


def test_foreign_newer_and_absent_files(path):
    with pytest.raises(StorageError, match="No such file"):
        mn.load(path)
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(StorageError, match="not a file of mnarstats"):
        mn.load(path)
    for name, version, message in [
        ("other.json", 1, "not a file of mnarstats"),
        ("results.json", schema.VERSION + 1, "newer"),
        ("results.json", 1, "damaged"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            document = {"format": "mnarstats-results", "version": version, "content": {}}
            archive.writestr(name, json.dumps(document))
        with pytest.raises(StorageError, match=message):
            mn.load(path)


@pytest.mark.parametrize(
    ("name", "version"),
    [*product(["additive", "rows", "tree"], range(1, schema.VERSION + 1)), ("levels", 3)],
)
def test_files_of_every_version_still_open(name, version):
    """These files hold fits to synthetic data. Never rewrite them: they stand for users' files."""
    folder = DATA / f"version{version}"
    expected = json.loads((folder / "expected.json").read_text())
    loaded, new = mn.load(folder / f"{name}.mnar"), pd.DataFrame(expected["new"])
    np.testing.assert_allclose(loaded.predict(new), expected[name]["predict"], rtol=1e-12)
    np.testing.assert_allclose(loaded.mean().conf_int(), expected[name]["mean"], rtol=1e-9)
    assert f"{loaded.mean().estimate:.4f}" in said(loaded)
    if name != "tree":
        table = loaded.get_prediction(new).summary_frame()
        np.testing.assert_allclose(table, expected[name]["intervals"], rtol=1e-9)
    if name == "rows":
        np.testing.assert_allclose(
            loaded.propensity.weights[:5], expected[name]["weights"], rtol=1e-6
        )
