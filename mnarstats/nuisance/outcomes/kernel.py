"""The kernel outcome model."""

from dataclasses import dataclass
from typing import Literal

from mnarstats.nuisance.kernel import KernelDensity, needs_index
from mnarstats.nuisance.normal import NormalDensity
from mnarstats.nuisance.outcomes.base import Built, Material, Outcome
from mnarstats.support.options import check_fields, flag, number


@check_fields
@dataclass(frozen=True)
class KernelOutcome(Outcome):
    """A Nadaraya-Watson estimate of the respondents' outcome distribution.

    ``KernelOutcome(index=False, leave_one_out=False)`` is the paper's estimator.

    Parameters
    ----------
    index : {"auto", True, False}
        Smooth over the fitted mean of the default normal model in place of the covariates.
        ``"auto"`` does so past two continuous covariates, or where the discrete ones leave fewer
        than 20 respondents per cell on average.
    leave_one_out : bool
        Leave each respondent out of its own estimate.
    bandwidth : float, optional
        In standard deviations of each covariate, or of the index. The default is the number of
        respondents to the power -1/5.
    """

    index: bool | Literal["auto"] = "auto"
    leave_one_out: bool = True
    bandwidth: float | None = None
    nonparametric = True
    links = ("logit", "log")

    def __post_init__(self) -> None:
        if self.index != "auto":
            flag("index, unless 'auto',", self.index)
        flag("leave_one_out", self.leave_one_out)
        if self.bandwidth is not None:
            number("bandwidth", self.bandwidth, above=0)

    def build(self, material: Material) -> Built:
        """Set the model up on the data."""
        points, is_level = material.coordinates()
        use_index = self.index is True or (
            self.index == "auto" and needs_index(points, is_level, material.responses.n_respondents)
        )
        cells = material.cells() if use_index else ()
        index = NormalDensity(cells) if use_index else None
        density = KernelDensity(points, is_level, index, self.leave_one_out, self.bandwidth)
        return Built(density, cells)
