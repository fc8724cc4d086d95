"""Rubin's rules over fits to completed copies of the data."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mnarstats.errors import IdentificationWarning, OptionError
from mnarstats.results.estimates.coefficients import Coefficients
from mnarstats.results.fitted.analysis import SavedModel
from mnarstats.results.quantities import Grouped, Quantity
from mnarstats.support.options import check_keywords, listing
from mnarstats.support.warn import warn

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

    def __init__(self, copies: list["_Copy"], response: str) -> None:
        self.m, self._response = len(copies), response
        self._params, self._total, between = _rubin(copies[0].params.index, [c.own for c in copies])
        self._at_ends = [
            _rubin(self._params.index, end) for end in zip(*(c.ends for c in copies), strict=False)
        ]
        complete_df = min(copy.df for copy in copies)
        lost = between.diagonal() / self._total.diagonal()
        inverse = lost**2 / (self.m - 1)
        if complete_df < np.inf:
            inverse += (complete_df + 3) / (
                (complete_df + 1) * complete_df * (1 - lost).clip(1e-300)
            )
        with np.errstate(divide="ignore"):
            self.df = pd.Series(1 / inverse, self._params.index)
        self.fmi = lost + (1 - lost) * 2 / (self.df + 3)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def params(self) -> pd.Series:
        """The average of the copies' coefficients."""
        return self._params.copy()

    @property
    def model(self) -> SavedModel:
        """The names of the response and of the coefficients, which ``summary_col`` asks for."""
        return SavedModel("", self._response, list(self._params.index))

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

    def _ends(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(params.to_numpy(), total) for params, total, _ in self._at_ends]

    def _dfs(self) -> np.ndarray:
        return self.df.to_numpy()


class _Copy(NamedTuple):
    """One analysis, with its estimates and covariance at the `ends` of any range of assumptions."""

    params: pd.Series
    covariance: np.ndarray
    df: float
    ends: list[tuple[np.ndarray, np.ndarray]]

    @property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        return self.params.to_numpy(), self.covariance


def _rubin(
    names: pd.Index, copies: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Return the average estimates, their total covariance, and the part between the copies."""
    estimates, within = zip(*copies, strict=True)
    between = (1 + 1 / len(copies)) * np.atleast_2d(np.cov(estimates, rowvar=False))
    return pd.Series(np.mean(estimates, axis=0), names), np.mean(within, axis=0) + between, between


@check_keywords
def pool(fits: Iterable[Any]) -> Pooled:
    """Combine one analysis of each completed copy of the data, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Results of mnarstats or statsmodels, or any with ``params`` and ``cov_params()``; or what
        `MNARResults.mean`, ``total``, ``quantile`` and ``statistic`` return. Their ``df_resid``, or
        that of a cluster-robust covariance, is taken as the complete-data degrees of freedom.

    Returns
    -------
    Pooled
        The table of estimates, with Barnard and Rubin's degrees of freedom. Intervals span the
        shares of any ``blend(Y)``.
    """
    fits = list(fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2 or not all(
        isinstance(fit, Quantity | Grouped)
        or (hasattr(fit, "params") and hasattr(fit, "cov_params"))
        for fit in fits
    ):
        raise OptionError(
            "pool() takes two or more fitted results, one for each copy, as in "
            "pool([smf.ols(formula, copy).fit() for copy in results.impute(20)])."
        )
    kinds = {fit._figures.name for fit in fits if isinstance(fit, Quantity | Grouped)}
    if len({kind.replace(" ", "") for kind in kinds}) > 1:
        raise OptionError(
            f"These are different quantities: {listing(sorted(kinds))}. Pool each on its own."
        )
    copies = [_read(fit) for fit in fits]
    names = copies[0].params.index
    for params, covariance, _, _ in copies:
        if not params.index.equals(names):
            odd = listing(params.index.symmetric_difference(names, sort=False)) or "their order"
            raise OptionError(
                f"The fits differ in {odd}. Fit one formula, with fixed levels, to every copy."
            )
        if (
            covariance.shape != (len(names),) * 2
            or not np.isfinite(covariance).all()
            or params.hasnans
        ):
            raise OptionError(
                "Some fit lacks a coefficient or its variance. Refit it, or simplify the model."
            )
    if any(fit._figures.band for fit in fits if isinstance(fit, Quantity | Grouped)):
        warn(
            "Some copy's coefficient of Y is weakly identified, but pooling takes its standard "
            "errors at face value, so the interval may be too narrow. Write blend(Y), or fix "
            "gamma_y.",
            IdentificationWarning,
        )
    return Pooled(copies, str(getattr(getattr(fits[0], "model", None), "endog_names", "pooled")))


def _read(fit: Any) -> _Copy:
    if isinstance(fit, Quantity | Grouped):
        found = fit._figures
        ends = [(each.estimates, each.root @ each.root.T) for each in (found, *found.ends)]
        params = (
            fit.estimate if isinstance(fit, Grouped) else pd.Series(found.estimates, [fit._kind])
        )
        return _Copy(params, ends[0][1], found.df.min(), ends[1:])
    covariance = np.asarray(fit.cov_params())
    if np.ndim(params := fit.params) != 1:
        raise OptionError("pool() takes fits with one vector of coefficients. Pool each equation.")
    if not isinstance(params, pd.Series):
        names = getattr(getattr(fit, "model", None), "exog_names", ())
        params = pd.Series(params, names if len(names) == len(params) else None)
    df = getattr(fit, "df_resid_inference", getattr(fit, "df_resid", np.inf))
    return _Copy(params, covariance, df, fit._ends() if isinstance(fit, Coefficients) else [])
