"""A program written against the last release keeps working, and gets the same estimates."""

import json

import numpy as np
import pytest
from released import FITS, PINS, SAVED, arguments, estimates, fitted, resolve, saved

import mnarstats as mn

PINNED = json.loads(PINS.read_text())


def test_every_public_name_keeps_its_path_and_arguments():
    for path, released in PINNED["interface"].items():
        found = resolve(path)
        if released is None:
            continue
        now = arguments(found)
        by_position = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position, path
        assert [argument for argument in now if argument in released] == released, path
        required = [name for name, _, default in now if "_empty" in default]
        assert required == [name for name, _, default in released if "_empty" in default], path


def assert_as_released(name, results):
    now = estimates(name, results)
    for key, released in PINNED["estimates"][name].items():
        np.testing.assert_allclose(now[key], released, rtol=1e-6, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", FITS)
def test_estimates_stay_as_released(name):
    assert_as_released(name, fitted(name))


@pytest.mark.parametrize("name", SAVED)
def test_a_file_of_version_2_gives_them_too(name):
    assert_as_released(name, mn.load(saved(name, 2)))
