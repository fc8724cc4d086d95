"""The user's choice of model for the respondents."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mnarstats._options import check_fields, choice, number
from mnarstats.errors import OptionError


@check_fields
@dataclass(frozen=True)
class NormalOutcome:
    """A normal model for the respondents' outcome.

    Parameters
    ----------
    formula : str, optional
        The mean's formula. By default, the response formula's terms plus the covariates of the
        missingness formula.
    by : str or list of str, optional
        Columns whose cells each get their own mean and variance.
    select : {None, "aic"}
        With ``"aic"``, choose each cell's terms stepwise, starting from all of them.
    fractional : bool
        Take expectations with the paper's fractional weights on the observed responses, in place
        of the closed form or quadrature.
    """

    formula: str | None = None
    by: str | Sequence[str] | None = None
    select: Literal["aic"] | None = None
    fractional: bool = False

    def __post_init__(self) -> None:
        if self.select is not None:
            choice("select", self.select, ["aic"])
        _require_flag("fractional", self.fractional)
        if self.by is not None:
            by = tuple(self.by) if isinstance(self.by, list | tuple) else (self.by,)
            if not all(isinstance(name, str) for name in by):
                raise OptionError("by must be a column name or a list of column names.")
            object.__setattr__(self, "by", by or None)


@check_fields
@dataclass(frozen=True)
class KernelOutcome:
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

    def __post_init__(self) -> None:
        if self.index != "auto":
            _require_flag("index, unless 'auto',", self.index)
        _require_flag("leave_one_out", self.leave_one_out)
        if self.bandwidth is not None:
            number("bandwidth", self.bandwidth, above=0)


@check_fields
@dataclass(frozen=True)
class EmpiricalOutcome:
    """A distribution-free law for the nonrespondents, for Buckley-James fits and imputation.

    Respondents weighted by their odds of not responding are a sample of the nonrespondents.
    Their regression gives the law's mean. Its quantiles are their median regression, plus the
    residuals of those with a similar median.

    Parameters
    ----------
    formula : str, optional
        The regression's formula, with the same default as `NormalOutcome`.
    """

    formula: str | None = None


def _require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise OptionError(f"{name} must be True or False, not {value!r}.")


Outcome = NormalOutcome | KernelOutcome | EmpiricalOutcome
