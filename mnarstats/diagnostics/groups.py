"""Checks of estimates by group, under a fit that imputes."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from mnarstats.errors import ModelWarning
from mnarstats.inference.groups import Means
from mnarstats.nuisance.outcomes.nonrespondents import Joint
from mnarstats.pipeline import Corrected
from mnarstats.support.options import listing
from mnarstats.support.warn import Note, Notes

_CHANCE = 3.0


def two_answers(fit: Corrected, means: Means, labels: pd.Index, errors: np.ndarray) -> Notes:
    """Warn if the weighted means differ from the imputed ones that the coefficients rest on."""
    sample, (weights, y) = fit.mean_sample, np.zeros((2, len(means.codes)))
    weights[sample.rows], y[sample.rows] = sample.weights, sample.y
    imputed = means.sums(weights * y) / means.sums(weights).clip(1e-300)
    gaps = np.where(errors > 0, means(fit) - imputed, 0)
    # The bar is a standard error, or as much as chance can put between the two.
    own, final = means.codes, fit.final_weights
    pulls = final * (fit.responses.y - means(fit)[own]) / means.sums(final).clip(1e-300)[own]
    pulls -= weights * (y - imputed[own]) / means.sums(weights).clip(1e-300)[own]
    errors = np.maximum(errors, _CHANCE * np.sqrt(means.sums(np.nan_to_num(pulls) ** 2)))
    low, high = gaps.argmin(), gaps.argmax()
    apart = np.abs(gaps) > errors
    if gaps[high] - gaps[low] > np.hypot(errors[low], errors[high]):
        apart[[low, high]] = True
    if apart.any():
        text = (
            "by= weights the respondents, whereas this fit's coefficients impute. For "
            f"{listing(labels[apart])}, or a difference of theirs, the two are over a standard "
            "error apart: the imputed means are "
            f"{', '.join(f'{each:.4g}' for each in imputed[apart][:5])}. Report those, through "
            "the coefficients or impute(), if you trust the outcome model. For one answer, let "
            "the groups interact with the other covariates in both formulas."
        )
        yield Note(text, ModelWarning)


def unmodelled(fit: Corrected, means: Means, labels: pd.Index) -> Notes:
    """Warn if groups predict the respondents' errors, where a law that lacks them is used."""
    law = cast(Joint, fit.nonrespondents)
    weights = fit.responses.respondent_weights
    errors = weights * (fit.responses.y - law.observed_mean)
    critical = -special.ndtri(0.001 / means.n_groups)
    if (marked := np.abs(means.sums(errors)) > critical * np.sqrt(means.sums(errors**2))).any():
        text = (
            f"The respondents in {listing(labels[marked])} differ from what the model predicts, "
            "and their nonrespondents are imputed from that model. Add the column of by= to both "
            "formulas."
        )
        yield Note(text, ModelWarning)
