"""The checks that every corrected fit gets."""

from mnarstats.diagnostics import (
    balance,
    heckman,
    identification,
    outcome,
    outliers,
    propensity,
    weights,
)
from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import DataWarning
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.specification.inputs import Inputs

# In the order of the summary's notes.
CHECKS = (
    outliers.covariates,
    propensity.root,
    propensity.assumption,
    balance.rejection,
    identification.strength,
    identification.source,
    heckman.assumptions,
    propensity.separation,
    weights.raking,
    weights.cap,
    weights.dominance,
    weights.heavy_tail,
    balance.implied_mean,
    outcome.unused,
    outcome.escape,
    outcome.normality,
)


def run_checks(case: Evidence) -> list[Note]:
    """Run every check."""
    return [note for check in CHECKS for note in check(case)]


def assess(fit: Estimate, inputs: Inputs) -> tuple[Evidence | None, list[Note]]:
    """Run the checks, or say why there is nothing to check."""
    if isinstance(fit, Corrected):
        case = Evidence(fit, inputs)
        return case, run_checks(case)
    if fit.responses.observed.all():
        text = "No response is missing, so this is the ordinary boosting fit."
        if inputs.arguments.method != "naive":
            text += (
                " The missingness model and its options have no effect. If the nonrespondents' "
                "rows were left out, known means in population= can stand for them."
            )
        return None, [Note(text)]
    text = (
        "The naive fit uses the respondents alone, so a missingness model or option has no effect."
    )
    return None, [Note(text)]


def unscored_rows(n: int) -> Notes:
    """Say how many respondents cross-validation could not hold out."""
    if n:
        text = (
            f"Cross-validation did not score {n} respondents, since holding them out would leave "
            "their level without any. They stayed in every fold; merge thin levels to score them."
        )
        yield Note(text, DataWarning)
