"""Say what became of the parts of a survey design."""

from mnarstats.inference import sandwich
from mnarstats.inference.linearised import Staged
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.specification.inputs import Inputs
from mnarstats.support.warn import Note, Notes


def design_notes(uncertainty: Uncertainty, inputs: Inputs) -> Notes:
    """Name any part that was assumed, or that some result leaves out."""
    sampling, replicates = inputs.sampling, uncertainty.replicates
    if sampling.weights is not None and (zeros := (sampling.weights == 0).sum()):
        yield Note(f"{zeros} rows have a weight of 0, and are left out.")
    if replicates and replicates.assumed:
        yield Note(replicates.assumed)
    if replicates and not (sampling.strata is sampling.clusters is None):
        yield Note("Beside replicate weights, strata and clusters have no effect on errors.")
    if sampling.fraction is not None:
        refitted = "bootstrap(), statistic() and impute()"
        if isinstance(uncertainty.fit, Staged):
            yield Note(
                "A panel's corrected errors leave out the finite population correction (fpc), so "
                "they are on the large side."
            )
            return
        if not sandwich.covers_mean(uncertainty.fit):
            refitted = "this fit's means, coefficients and predictions"
        elif not uncertainty.analytic:
            refitted = f"this fit's coefficients and predictions, and of {refitted},"
        yield Note(
            f"The errors of {refitted} come from resampling, which leaves out the finite "
            "population correction (fpc), so they are on the large side."
        )
