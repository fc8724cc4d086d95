"""Inference on coefficients, under statsmodels' names."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from mnarstats.errors import OptionError
from mnarstats.support.options import check_keywords, listing
from mnarstats.survey.design import critical_value, two_sided_pvalue

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

# As in statsmodels: text, a matrix `R`, or `(R, q)`.
Hypotheses = str | ArrayLike | tuple[ArrayLike, ArrayLike]


class Coefficients(ABC):
    """The coefficient table, from estimates, their covariance and its degrees of freedom."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates."""

    @abstractmethod
    def _covariance(self) -> np.ndarray: ...

    @abstractmethod
    def _dfs(self) -> np.ndarray | float: ...

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        DataFrame
            Labelled by coefficient on both axes.
        """
        covariance, names = self._covariance(), self.params.index
        return pd.DataFrame(covariance, names, names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a coefficient that is not estimated, and without a root."""
        errors = np.sqrt(np.abs(self._covariance().diagonal()))
        return pd.Series(np.where(errors > 0, errors, np.nan), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided Wald p-values."""
        ratios = self.tvalues
        dfs = np.broadcast_to(self._dfs(), len(ratios))
        return pd.Series([*map(two_sided_pvalue, ratios.to_numpy(), dfs)], ratios.index, float)

    @check_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        errors = self.bse
        half = errors * [
            critical_value(alpha, df) for df in np.broadcast_to(self._dfs(), len(errors))
        ]
        return pd.DataFrame({0: self.params - half, 1: self.params + half})


class Contrasts(Coefficients):
    """Adds tests of linear hypotheses, for coefficients with one number of degrees of freedom."""

    @abstractmethod
    def _dfs(self) -> float: ...

    @check_keywords
    def t_test(self, r_matrix: Hypotheses) -> "ContrastResults":
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str or array_like or tuple
            As in statsmodels: ``"age = 0, sex = 2 * age"``, a matrix ``R``, or ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            By t under a design with strata, clusters or replicates, and otherwise by z.
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, gap, covariance = self._contrast(r_matrix)
        errors, df = np.sqrt(covariance.diagonal()), self._dfs()
        if df == np.inf:
            return ContrastResults(
                effect=effect, statistic=gap / errors, sd=errors, distribution="norm"
            )
        return ContrastResults(effect=effect, t=gap / errors, sd=errors, df_denom=df)

    @check_keywords
    def wald_test(
        self, r_matrix: Hypotheses, use_f: bool | None = None, scalar: bool = True
    ) -> "ContrastResults":
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str or array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Refer to F, with Korn and Graubard's adjustment, in place of chi-squared. By default
            that is done under a design with strata, clusters or replicates.
        scalar : bool
            Give the statistic as a number, not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test.
        """
        from statsmodels.stats.contrast import ContrastResults

        _, gap, covariance = self._contrast(r_matrix)
        errors, df = np.sqrt(covariance.diagonal()), self._dfs()
        statistic, rank = np.nan, len(gap)
        if np.isfinite(covariance).all():
            correlation = covariance / errors / errors[:, None]
            if np.linalg.matrix_rank(correlation, 1e-10) < rank:
                raise OptionError(
                    f"These {rank} hypotheses repeat each other, or outnumber what the design's "
                    "clusters can test at once. Test fewer."
                )
            statistic = gap / errors @ np.linalg.solve(correlation, gap / errors)
        value: Any = float(statistic) if scalar else np.array([[statistic]])
        if not (df < np.inf if use_f is None else use_f):
            return ContrastResults(
                chi2=value, statistic=value, df_denom=rank, distribution="chi2", dist_args=(rank,)
            )
        df = min(df, 1e9)
        return ContrastResults(
            F=value * (df - rank + 1) / (df * rank), df_num=rank, df_denom=df - rank + 1
        )

    def _contrast(self, r_matrix: Hypotheses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the combinations, their distances from the hypothesis, and their covariance."""
        covariance, params = self._covariance(), self.params
        try:
            constraint = patsy.DesignInfo(list(params.index)).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise OptionError(
                f"Cannot read the hypothesis {r_matrix!r} ({getattr(error, 'message', error)}). "
                f"The coefficients are {listing(params.index, 12)}."
            ) from None
        effect = constraint.coefs @ params.to_numpy()
        covariance = constraint.coefs @ covariance @ constraint.coefs.T
        if (covariance.diagonal() <= 0).any():
            raise OptionError(
                "That hypothesis is about a coefficient that was fixed. Leave it out."
            )
        return effect, effect - constraint.constants[:, 0], covariance
