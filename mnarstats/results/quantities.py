"""Estimated means, totals and quantiles, with their intervals."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from mnarstats.errors import OptionError
from mnarstats.inference.intervals import Estimates
from mnarstats.support.options import check_keywords, listing, suggest
from mnarstats.support.portable import Portable
from mnarstats.survey.design import two_sided_pvalue


class Quantity(Portable):
    """One estimate for the population, respondents and nonrespondents alike.

    Attributes
    ----------
    estimate : float
        The estimate.
    """

    def __init__(self, figures: Estimates, kind: str) -> None:
        self.estimate, self._figures, self._kind = float(figures.estimates.item()), figures, kind

    @property
    def std_err(self) -> float:
        """The design-based standard error, which includes estimating the nuisance models.

        Under ``blend(Y)`` it is that at the middle share, and says nothing of the others.
        """
        return float(self._figures.std_errs.item())

    @check_keywords
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval.

        Where identification is not strong, or comes from curvature alone, it is built on the score
        set, and is NaN if the data reject the model. Otherwise a share's is built on the logit
        scale, a quantile's is Woodruff's, and that of a corrected mean or total reaches further on
        the side of any long tail. Under ``blend(Y)`` it joins those over the range of shares.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        tuple of float
            The lower and upper limits.
        """
        lower, upper = self._figures.warned_limits(alpha)
        return float(lower.item()), float(upper.item())

    @check_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimate in one row.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.
        """
        return Grouped(self._figures, pd.Index([self._kind])).summary_frame(alpha)

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        return f"{self._kind}(estimate={self.estimate:.6g})"


class Mean(Quantity):
    """A population mean, as `MNARResults.mean` returns it without ``by``.

    Attributes
    ----------
    estimate : float
        The mean over respondents and nonrespondents, on the scale of the formula's left side.
    """


class Difference(Quantity):
    """One group's estimate less another's, as `Grouped.difference` returns it."""

    @property
    def pvalue(self) -> float:
        """The p-value of no difference: one minus the highest level whose interval excludes 0."""
        figures = self._figures
        if figures.band is None and not (figures.ends or np.any(figures.tails)):
            ratio = figures.estimates / np.where(figures.std_errs > 0, figures.std_errs, np.nan)
            return float(two_sided_pvalue(ratio, figures.df.item()).item())
        if np.isnan(figures.limits(0.05)).any():
            return np.nan
        # The score set is traced down to this level.
        low, high = np.log(1e-4 if figures.band else 1e-15), 0.0
        for _ in range(30):
            lower, upper = figures.limits(np.exp(middle := (low + high) / 2))
            low, high = (middle, high) if lower.item() <= 0 <= upper.item() else (low, middle)
        return float(np.exp(high))


class Grouped(Portable):
    """Estimates by group, as `mean`, `total` and the like return them with ``by`` or several ``q``.

    Attributes
    ----------
    estimate : Series
        One estimate per group; NaN for a group without respondents.
    """

    def __init__(
        self,
        figures: Estimates,
        groups: pd.Index,
        narrow: Callable[[int, int], "Grouped"] | None = None,
    ) -> None:
        # With very many groups, the covariance of two is had by estimating those alone.
        self._figures, self._groups, self._narrow = figures, groups, narrow
        self.estimate = pd.Series(figures.estimates, groups, name="estimate", copy=True)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def std_err(self) -> pd.Series:
        """The design-based standard errors, which include estimating the nuisance models."""
        return pd.Series(self._figures.std_errs, self._groups, name="std_err")

    @check_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals, built as for `Quantity.conf_int`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        return pd.DataFrame(np.transpose(self._figures.warned_limits(alpha)), self._groups)

    @check_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by group.
        """
        limits = self.conf_int(alpha).set_axis(["ci_lower", "ci_upper"], axis=1)
        estimate = pd.Series(self._figures.estimates, self._groups, name="estimate")
        return pd.concat([estimate, self.std_err, limits], axis=1)

    @check_keywords
    def difference(self, a: Hashable, b: Hashable) -> Difference:
        """Estimate group `a` less group `b`, allowing for the clusters and propensity they share.

        Parameters
        ----------
        a, b : hashable
            Two of the groups; tuples, if there are several columns.

        Returns
        -------
        Difference
            The estimate, with its standard error, interval and p-value.
        """
        groups = list(self._groups)
        a, b = (round(k, 14) if isinstance(k, float) and k not in groups else k for k in (a, b))
        for group in (a, b):
            if group not in groups:
                raise OptionError(
                    f"{group!r} is not one of the groups "
                    f"{listing(groups, 10)}.{suggest(group, groups)}"
                )
        if self._narrow:
            return self._narrow(groups.index(a), groups.index(b)).difference(a, b)
        return Difference(self._figures.difference(groups.index(a), groups.index(b)), "Difference")
