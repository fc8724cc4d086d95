"""The summary's table of means: the fit's own, and those that show what its assumption does."""

from dataclasses import replace

import numpy as np

from mnarstats.inference.intervals import Estimates
from mnarstats.results.display.tables import Table, figure, limit_headings
from mnarstats.results.fitted.overall_mean import mean_estimates
from mnarstats.results.fitted.variances import Variances
from mnarstats.storage.record import MeanRecord


def means_table(variances: Variances, alpha: float) -> tuple[Table, list[str]]:
    """Return the table, and the notes that go with it."""
    record, mean = variances.record, variances.mean()

    def row(label: str, facts: MeanRecord, estimates: Estimates) -> list[str]:
        if facts.std_err is None and not (record.fragile and estimates is mean):
            return [label, figure(facts.mean), "see mean()" if estimates is mean else "", "", ""]
        error = "see mean()" if facts.std_err is None else figure(facts.std_err)
        return [
            label,
            figure(facts.mean),
            error,
            *(figure(v.item()) for v in estimates.limits(alpha)),
        ]

    rows, notes = [row(record.overall.label, record.overall, mean)], [mean.remark(alpha)]
    if record.propensity:
        rows.insert(0, ["Respondents' mean", figure(record.respondents_mean), "", "", ""])
    if record.ends:
        rows += [
            row(end.label, end, each) for end, each in zip(record.ends, mean.ends, strict=True)
        ]
        notes.append(_widths(mean, alpha, quick=record.mean_std_err is not None))
    if rival := variances.rival:
        middle, *ends = (mean_estimates(each, record.link, record.df) for each in rival)
        rows.append(row("If missing at random", rival[1], ends[0]))
        rows.append(
            row(f"Under {rival[0].label}", rival[0], replace(middle, get_ends=lambda: ends))
        )
        notes.append(
            "The last two rows of means show what the assumption buys. Missing at random lets the "
            "left-out predictors affect responding, and not the response; "
            f"{rival[0].label} lets both. Unless the study's design rules the former out, refit "
            f"with {rival[0].label} in the missingness formula."
        )
    basis = " (interval from the score set)" if record.fragile else ""
    header = ["", "estimate", "std err", *limit_headings(alpha)]
    return Table(f"Mean of {record.response}{basis}", header, rows, "lrrrr"), [*filter(None, notes)]


def _widths(mean: Estimates, alpha: float, quick: bool) -> str:
    """Split the interval's width between the assumption and sampling error."""
    estimates = np.concatenate([each.estimates for each in (mean, *mean.ends)])
    span = f"the estimate runs from {estimates.min():.4g} to {estimates.max():.4g} over the shares"
    if not quick:
        return (
            f"The assumption adds {np.ptp(estimates):.3g} to the width of the mean's interval: "
            f"{span}. The rest of mean().conf_int() is sampling error."
        )
    width, assumed = np.ptp(mean.limits(alpha)), np.ptp(estimates)
    if not width > 0:
        return ""
    return (
        f"The mean's interval is {width:.3g} wide. Of that, {assumed:.3g} ({assumed / width:.0%}) "
        f"is the assumption: {span}. The other {width - assumed:.3g} ({1 - assumed / width:.0%}) "
        "is sampling error."
    )
