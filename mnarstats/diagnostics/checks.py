"""The checks that every corrected fit gets."""

from mnarstats.diagnostics import identification, outcome, propensity, weights
from mnarstats.diagnostics.evidence import Evidence, Note
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.specification.arguments import Arguments

# In the order of the summary's notes.
CHECKS = (
    propensity.root,
    propensity.assumption,
    identification.strength,
    identification.source,
    propensity.separation,
    weights.cap,
    weights.dominance,
    outcome.escape,
    outcome.normality,
)


def assess(fit: Estimate, arguments: Arguments) -> tuple[Evidence | None, list[Note]]:
    """Run the checks, or say why there is nothing to check."""
    if isinstance(fit, Corrected):
        case = Evidence(fit, arguments)
        return case, [note for check in CHECKS for note in check(case)]
    if fit.responses.observed.all():
        return None, [Note("No response is missing, so this is the ordinary boosting fit.")]
    text = "The naive fit uses the respondents alone, and no missingness model or option."
    return None, [Note(text)]
