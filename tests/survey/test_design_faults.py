"""Survey designs as agencies ship them. Data are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from faults import (
    attempt,
    fit,
    jkn,
    lonely_sample,
    make,
    naive,
    names,
    paired_jackknife,
    plain,
    post_stratified,
    right_or_told,
    sdr,
    survey,
    told,
)

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_fpc_is_used_or_named():
    d = make(600, 3)

    def run(design):
        results = fit(d, method="bj", link="probit", design=design)
        return results.mean().std_err, " ".join(results.notes)

    value, said = told(lambda: run(mn.SurveyDesign(fpc=600)))
    if value is None or any(word in (said + value[1]).lower() for word in ("fpc", "finite pop")):
        return
    assert value[0] < 0.9 * run(None)[0], f"a census has the error {value[0]:.4f}, as without fpc"


def test_negative_replicate_weights():
    data = survey([40])
    table = sdr(data)
    table[3, 5] = -2
    found = naive(data, replicates=table, replicate_type="sdr").mean().std_err
    # R: svymean(~y, svrepdesign(type="ACS")). The tolerance lets a fix clip the weight at 0.
    assert found == pytest.approx(0.08705527, rel=2e-3)


def test_jkn_after_post_stratification():
    data = survey([2] * 30)
    table = post_stratified(data, jkn(data))
    # R: svymean(~y, postStratify(as.svrepdesign(design, "JKn"), ~cell, totals)).
    right_or_told(
        lambda: naive(data, replicates=table, replicate_type="jkn").mean().std_err, 0.06868824, 0.01
    )


def test_jackknife_with_certainty_strata():
    data = survey([1] * 10 + [2] * 10)
    # R: svymean(~y, svrepdesign(type="JKn", rscales=1/2)).
    right_or_told(
        lambda: naive(data, replicates=jkn(data), replicate_type="jackknife").mean().std_err,
        0.07479639,
        0.01,
    )


def test_a_domains_degrees_of_freedom_under_replicates():
    data = survey([40]).assign(inside=lambda d: d.psu < 4)
    limits = naive(data, replicates=jkn(data), replicate_type="jk1").mean(by="inside").conf_int()
    # R: s <- subset(jk1, inside); confint(svymean(~y, s), df=degf(s)).
    assert limits.to_numpy()[1] == pytest.approx([4.49691711, 5.72924944], rel=1e-4)


def test_lonely_average_in_a_domain():
    data = survey([1] * 10 + [2] * 12).assign(inside=lambda d: d.s.between(10, 13))
    found = naive(data, strata="s", clusters="psu", lonely="average").mean(by="inside").std_err
    # R: SE(svyby(~y, ~inside, design, svymean)).
    assert found.to_numpy() == pytest.approx([0.1443077765, 0.2185753967], rel=1e-4)


def test_lonely_adjust_centres_a_total_on_the_grand_mean():
    data = survey([1] * 10 + [2] * 12)
    found = naive(data, strata="s", clusters="psu", lonely="adjust").total().std_err
    # By hand, from the rule in ?surveyoptions, which survey follows from 4.3 on.
    assert found == pytest.approx(6559.186154, rel=1e-4)


def test_a_pattern_that_catches_a_flag_column():
    data = survey([40])
    table = pd.DataFrame(sdr(data), columns=[f"REPWTP{j}" for j in range(1, 65)])
    data = data.assign(REPWTP=1).join(table)
    # R: svytotal on the 64 real replicates.
    right_or_told(
        lambda: naive(data, replicates="REPWTP", replicate_type="sdr").total().std_err,
        5630.951236,
        0.01,
    )


def test_group_of_lonely_strata_is_not_certain():
    _, fit = lonely_sample()
    error, said = attempt(lambda: fit.mean(by="g").std_err["south"])
    assert names(said, "south|lonely") or np.isnan(error) or error > 1e-6, error


def test_named_jkn_is_not_called_wrong():
    data, table, right = paired_jackknife()
    error, said = attempt(
        lambda: plain(data, replicates=table, replicate_type="jkn").mean().std_err
    )
    assert error == pytest.approx(right, rel=0.02)
    assert "so will every variance" not in said, said
