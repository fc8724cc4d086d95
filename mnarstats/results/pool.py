"""Rubin's rules over fits to completed copies of the data."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnarstats.errors import OptionError
from mnarstats.results.estimates.coefficients import Coefficients
from mnarstats.support.options import check_keywords, listing

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Pooled(Coefficients):
    """Pooled coefficients, as `pool` returns them.

    Attributes
    ----------
    m : int
        The number of copies.
    df : Series
        Barnard and Rubin's degrees of freedom, by coefficient.
    fmi : Series
        The fraction of missing information, by coefficient.
    """

    def __init__(self, estimates: pd.DataFrame, within: np.ndarray, complete_df: float) -> None:
        self.m, self._params = len(estimates), estimates.mean()
        between = (1 + 1 / self.m) * estimates.cov().to_numpy()
        self._total = within + between
        lost = between.diagonal() / self._total.diagonal()
        inverse = lost**2 / (self.m - 1)
        if complete_df < np.inf:
            inverse += (complete_df + 3) / (
                (complete_df + 1) * complete_df * (1 - lost).clip(1e-300)
            )
        with np.errstate(divide="ignore"):
            self.df = pd.Series(1 / inverse, estimates.columns)
        self.fmi = lost + (1 - lost) * 2 / (self.df + 3)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def params(self) -> pd.Series:
        """The average of the copies' coefficients."""
        return self._params.copy()

    @check_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``pvalue``, ``ci_lower``, ``ci_upper``, ``df`` and ``fmi``.
        """
        lower, upper = (limit for _, limit in self.conf_int(alpha).items())
        columns = self.params, self.bse, self.pvalues, lower, upper, self.df, self.fmi
        return pd.concat(
            columns, axis=1, keys=["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "df", "fmi"]
        )

    @check_keywords
    def summary(self, alpha: float = 0.05) -> "Summary":
        """Lay out the coefficient table.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from mnarstats.results.display.summary import coefficient_table
        from mnarstats.results.display.tables import NotedSummary

        note = f"Degrees of freedom run from {self.df.min():.4g} to {self.df.max():.4g}."
        return NotedSummary(
            [coefficient_table(f"Pooled over {self.m} imputations", self, "t", alpha)], [note]
        )

    def _covariance(self) -> np.ndarray:
        return self._total

    def _dfs(self) -> np.ndarray:
        return self.df.to_numpy()


@check_keywords
def pool(fits: Iterable[Any]) -> Pooled:
    """Combine one analysis of each copy from `MNARResults.impute`, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        statsmodels results, or any with ``params`` and ``cov_params()``. Their ``df_resid``, or
        that of a cluster-robust covariance, is taken as the complete-data degrees of freedom.

    Returns
    -------
    Pooled
        The coefficient table, with Barnard and Rubin's degrees of freedom.
    """
    fits = list(fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2 or not all(
        hasattr(fit, "params") and hasattr(fit, "cov_params") for fit in fits
    ):
        raise OptionError(
            "pool() takes two or more fitted results, one for each copy, as in "
            "pool([smf.ols(formula, copy).fit() for copy in results.impute(20)])."
        )
    params = [_labelled(fit) for fit in fits]
    for each in params:
        if not each.index.equals(params[0].index):
            odd = listing(each.index.symmetric_difference(params[0].index)) or "their order"
            raise OptionError(
                f"The fits differ in {odd}. Fit one formula, with fixed levels, to every copy."
            )
    within = np.mean([np.asarray(fit.cov_params()) for fit in fits], axis=0)
    estimates = pd.DataFrame(params)
    if within.shape != (estimates.shape[1],) * 2 or not (
        np.isfinite(within).all() and estimates.notna().all(axis=None)
    ):
        raise OptionError(
            "Some fit lacks a coefficient or its variance. Refit it, or simplify the model."
        )
    dfs = (getattr(fit, "df_resid_inference", getattr(fit, "df_resid", np.inf)) for fit in fits)
    return Pooled(estimates, within, float(min(dfs)))


def _labelled(fit: Any) -> pd.Series:
    if np.ndim(fit.params) != 1:
        raise OptionError("pool() takes fits with one vector of coefficients. Pool each equation.")
    if isinstance(fit.params, pd.Series):
        return fit.params
    names = getattr(getattr(fit, "model", None), "exog_names", ())
    return pd.Series(fit.params, names if len(names) == len(fit.params) else None)
