"""The responses and the survey design on the rows in use."""

from dataclasses import replace

import numpy as np

from mnarstats.errors import DataError
from mnarstats.formula.designs import Designs
from mnarstats.formula.scope import Scope
from mnarstats.losses.canonical import canonical
from mnarstats.nuisance.responses import Responses
from mnarstats.specification.arguments import Arguments
from mnarstats.specification.exposure import read_exposure, require_positive
from mnarstats.specification.missing_codes import missing_code_note
from mnarstats.specification.survey_design import Sampling
from mnarstats.survey.design import Survey
from mnarstats.survey.replicates import Replicates


def make_sample(
    designs: Designs, sampling: Sampling, arguments: Arguments
) -> tuple[Responses, Survey]:
    """Scale the weights to average 1, and check that the rows in use leave a variance."""
    sampling.require_usable(designs.keep)
    designs.notes += filter(None, map(missing_code_note, designs.columns.values()))
    y, weights = np.where(designs.observed, designs.y, 0.0), designs.weights[designs.keep]
    if family := canonical(arguments.loss):
        family.require(y[designs.observed], designs.formulas.response.label)
    exposure = None
    if arguments.exposure is not None:
        require_positive(exposure := read_exposure(arguments.exposure, designs.scope)[designs.keep])
    survey = Survey.of(designs.keep, sampling.strata, sampling.clusters)
    survey = replace(survey, fraction=sampling.fraction, lonely=sampling.lonely)
    if sampling.replicates is not None:
        factors = sampling.replicates[designs.keep] / weights[:, None]
        replicates = Replicates.of(str(sampling.replicate_type), factors, weights, sampling.fay)
        _check_replicates(replicates, weights, designs.notes)
        survey = survey.replicated(replicates, weights)
    if survey.df < 1:
        raise DataError(
            "The rows in use lie in one cluster per stratum, so no variance can be estimated. "
            "Merge strata, or widen the sample."
        )
    return Responses(
        y, designs.observed, weights / weights.mean(), weights.mean(), exposure
    ), survey


def with_exposure(arguments: Arguments, scope: Scope) -> Arguments:
    """Load the exposure's column, or copy its values, so that the model can be saved whole."""
    if isinstance(given := arguments.exposure, str):
        scope.column_factor(scope.require_column(given, "exposure="))
    elif given is not None:
        return replace(arguments, exposure=read_exposure(given, scope))
    return arguments


def _check_replicates(replicates: Replicates, weights: np.ndarray, notes: list[str]) -> None:
    if not 0.8 < (ratio := weights @ replicates.factors.mean(axis=1) / weights.sum()) < 1.25:
        raise DataError(
            f"The replicate weights average {ratio:.3g} times the sampling weights, where they "
            "should be about the same. Give the weights that they go with; if they are factors, "
            "multiply them by those weights."
        )
    if not 0.7 < (variance := replicates.unit_variance(weights)) < 1.4:
        notes.append(
            f"Read as {replicates.kind!r}, the replicate weights vary {variance:.2g} times as much "
            "as such weights do, and so will every variance. Check replicate_type and fay against "
            "the survey's documentation."
        )
