"""Estimators for scikit-learn's pipelines and searches. A nonrespondent has NaN in `y`."""

import ast
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mnarstats.errors import DataError, FormulaError, ModelWarning
from mnarstats.formula.columns.plain import as_frame
from mnarstats.formula.scope import per_row
from mnarstats.formula.terms.factor import quoted_name
from mnarstats.losses.plain import Loss
from mnarstats.model import mnarboost
from mnarstats.nuisance.outcomes import Outcome
from mnarstats.results.results import Lender, MNARResults, held_out
from mnarstats.support.options import listing, optional_module
from mnarstats.support.types import Data, Regressor
from mnarstats.support.warn import silence, warn
from mnarstats.survey.population import Population

optional_module("sklearn", "mnarstats.sklearn", "scikit-learn")

from sklearn import metrics  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_array, column_or_1d  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["MNARClassifier", "MNARRegressor"]

_PROPENSITY = "link gamma_y max_weight population outcome_model"
_MODEL = f"{_PROPENSITY} method loss missing engine"
_FIT = "learner learning_rate max_iter tol n_draws cv seed learner_params"
_WEIGHTS = "_sample_weight"


class _Estimator(BaseEstimator):
    """The parameters of `mnarboost` and of `fit`, and the way from `X` and `y` to a frame."""

    def __init__(
        self,
        formula: str | None = None,
        missingness: str | None = None,
        *,
        method: str = "ipw",
        loss: str | Loss | None = None,
        outcome_model: str | Outcome | None = None,
        link: str = "logit",
        gamma_y: float | None = None,
        max_weight: float | None = None,
        population: Population | None = None,
        missing: str = "raise",
        engine: str = "patsy",
        eval_env: Mapping[str, Any] | None = None,
        learner: str | Regressor = "additive",
        learning_rate: float | None = None,
        max_iter: int | None = None,
        tol: float = 1e-6,
        n_draws: int | None = None,
        cv: int | None = None,
        seed: int = 0,
        learner_params: Mapping[str, Any] | None = None,
        scoring_formula: str | None = None,
    ) -> None:
        self.formula, self.missingness, self.method, self.loss = formula, missingness, method, loss
        self.outcome_model, self.link, self.gamma_y = outcome_model, link, gamma_y
        self.max_weight, self.population, self.missing = max_weight, population, missing
        self.engine, self.eval_env, self.scoring_formula = engine, eval_env, scoring_formula
        self.learner, self.learning_rate, self.max_iter = learner, learning_rate, max_iter
        self.tol, self.n_draws, self.cv, self.seed = tol, n_draws, cv, seed
        self.learner_params = learner_params

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as a search does for each candidate.

        Parameters
        ----------
        **params
            Their new values. `score` cannot judge those that change the propensity, and warns.

        Returns
        -------
        estimator
            Itself.
        """
        own = {name: getattr(self, name) for name in [*_PROPENSITY.split(), "missingness"]}
        if moved := [k for k, v in own.items() if repr(params.get(k, v)) != repr(v)]:
            self._assumptions_set = moved
        super().set_params(**params)
        return self

    def _fit(self, X: Data, y: pd.Series, sample_weight: ArrayLike | None, loss: str) -> Self:
        try:
            return self._fit_frame(self._features(X, fitting=True), y, sample_weight, loss)
        except FormulaError as error:
            if hasattr(self, "feature_names_in_"):
                raise
            raise FormulaError(
                f"{error} X has no names, so its columns are x0, x1 and so on. A pipeline keeps "
                "names under set_output(transform='pandas')."
            ) from None

    def _fit_frame(
        self, frame: pd.DataFrame, y: pd.Series, sample_weight: ArrayLike | None, loss: str
    ) -> Self:
        self._left = "y" if self.formula is None else self.formula.partition("~")[0].strip()
        self._response = _response_column(self._left, frame)
        self._training, self._scorer = self._joined(frame, y, sample_weight), list[MNARResults]()
        options = self._options(_MODEL)
        options["loss"] = self.loss or loss
        if self.missingness is None and not y.hasnans:
            options["method"] = "naive"
        formula = self.formula or f"y ~ {' + '.join(map(_term, frame))}"
        model = mnarboost(formula, self._training, self.missingness, **options)
        self.results_ = model.fit(**{name: getattr(self, name) for name in _FIT.split()})
        self.n_iter_ = self.results_.n_iter
        return self

    def _predict(self, X: Data, strict: bool) -> np.ndarray:
        frame = self._features(X)
        bare = self._left == _term(self._response)
        values = np.array(self.results_.predict(frame, "mean" if bare else "original"))
        if strict and (gaps := np.isnan(values).sum()):
            raise DataError(
                f"{gaps} rows have a gap (NaN) in a covariate, so they have no prediction. Fill "
                "the gaps, or fit with missing='indicate' on data that has some."
            )
        return values

    def _options(self, names: str) -> dict[str, Any]:
        weights = _WEIGHTS if _WEIGHTS in self._training else None
        own = {name: getattr(self, name) for name in names.split()}
        return own | {"weights": weights, "eval_env": self.eval_env or {}}

    def _features(self, X: Data, fitting: bool = False) -> pd.DataFrame:
        """Take a frame as it is, and call an array's columns x0, x1 and so on."""
        if not fitting:
            check_is_fitted(self, "results_")
        named = type(X) is dict or all(isinstance(k, str) for k in getattr(X, "columns", [0]))
        if named:
            frame = as_frame(X)
        else:
            old = "force_all_finite" in check_array.__code__.co_varnames
            values = check_array(
                X, dtype=None, **{f"{'force' if old else 'ensure'}_all_finite": False}
            )
            frame = pd.DataFrame(values).infer_objects().add_prefix("x")
        if fitting:
            self.n_features_in_ = frame.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if named:
                self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        elif not named:
            if frame.shape[1] != self.n_features_in_:
                raise DataError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input. Pass the columns of the fit."
                )
            frame.columns = getattr(self, "feature_names_in_", frame.columns)
        return frame

    def _joined(self, frame: pd.DataFrame, y: pd.Series, weights: ArrayLike | None) -> pd.DataFrame:
        columns = {self._response: per_row(y.to_numpy(), "y", frame).to_numpy()}
        if weights is not None:
            columns[_WEIGHTS] = per_row(np.asarray(weights), "sample_weight", frame).to_numpy()
        return frame.assign(**columns)

    def _score_weights(self, X: Data, y: pd.Series, sample_weight: ArrayLike | None) -> np.ndarray:
        """Weight the respondents by a propensity that the candidate's own formula cannot sway."""
        data = self._joined(
            self._features(X), y, np.ones(len(y)) if sample_weight is None else sample_weight
        )
        corrects = self.missingness is not None and (y.hasnans or self.population is not None)
        if corrects and (moved := getattr(self, "_assumptions_set", None)):
            warn(
                f"set_params() changed {listing(moved)}, as a search does. That changes the "
                "weights of score() too, so such candidates' scores are not comparable: held-out "
                "respondents cannot choose an assumption. Give it to the constructor, and vary it "
                "with results_.sensitivity().",
                ModelWarning,
            )
        if corrects and not self._scorer:
            frame = self._training.drop(columns=[self._response, _WEIGHTS], errors="ignore")
            formula = self.scoring_formula or f"{self._left} ~ {_all_columns(frame)}"
            options = self._options(f"{_PROPENSITY} missing engine")
            loss = "logistic" if hasattr(self, "classes_") else "l2"
            with silence():
                model = mnarboost(formula, self._training, self.missingness, loss=loss, **options)
                self._scorer.append(model.fit("componentwise", max_iter=0))
        lender = self._scorer[0].propensity if corrects else None
        chosen: Lender = lender or (None if y.hasnans else False)
        return held_out([self.results_], data, chosen, _WEIGHTS, None).weights


class MNARRegressor(RegressorMixin, _Estimator):
    """A regressor for a response that is missing not at random.

    Parameters
    ----------
    formula : str, optional
        The response formula, whose left side names `y`. An array's columns are ``x0``, ``x1`` and
        so on. By default, ``y`` on every column of `X`.
    missingness : str, optional
        The missingness formula, which is needed if `y` has NaN.
    method, loss, outcome_model, link, gamma_y, max_weight, population, missing, engine
        As for `mnarstats.mnarboost`, but a gap in a covariate is an error by default.
    eval_env : dict, optional
        Any names of your own that the formulas use.
    learner, learning_rate, max_iter, tol, n_draws, cv, seed, learner_params
        As for `mnarstats.MNARBoost.fit`.
    scoring_formula : str, optional
        The response formula behind the weights of `score`, which all candidates must share. By
        default it has every column of `X` without gaps: a spline of one with over 20 numbers, and
        none with over 20 levels. So those that `missingness` lacks act as shadow variables.

    Attributes
    ----------
    results_ : MNARResults
        The fit, with its summary, intervals and importance.
    """

    def fit(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates of both formulas.
        y : array_like
            The response, with NaN for nonrespondents.
        sample_weight : array_like, optional
            Sampling weights, for nonrespondents too.

        Returns
        -------
        MNARRegressor
            Itself.
        """
        return self._fit(X, _vector(y), sample_weight, "l2")

    def predict(self, X: Data) -> np.ndarray:
        """Predict `y`, undoing any transform of it on the formula's left side.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates.

        Returns
        -------
        ndarray
            One value per row.
        """
        return self._predict(X, strict=self.missing == "raise")

    def score(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R squared for everyone, counting each respondent one over its propensity times.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`. A `y` without NaN is taken as complete, unless there is a `population`.

        Returns
        -------
        float
            The score, which is higher for a better fit.
        """
        weights = self._score_weights(X, given := _vector(y), sample_weight)
        used = weights > 0
        return float(
            metrics.r2_score(given[used], self.predict(X)[used], sample_weight=weights[used])
        )


class MNARClassifier(ClassifierMixin, _Estimator):
    """A classifier of two classes, with the parameters of `MNARRegressor`.

    scikit-learn cannot stratify folds on a `y` with NaN. So with a `missingness` formula this does
    not declare itself a classifier, and ``cv=5`` in a search gives plain folds.

    Attributes
    ----------
    classes_ : ndarray
        The two classes. The second is the event.
    results_ : MNARResults
        The fit.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.estimator_type = False, self._estimator_type
        return tags

    @property
    def _estimator_type(self) -> str | None:
        return "classifier" if self.missingness is None else None

    def fit(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X, y, sample_weight
            As for `MNARRegressor.fit`; `y` has two classes of any type, and NaN or None.

        Returns
        -------
        MNARClassifier
            Itself.
        """
        seen = (y := _vector(y)).dropna().infer_objects().to_numpy()
        check_classification_targets(seen)
        if len(classes := np.unique(seen)) != 2:
            raise DataError(
                f"Only binary classification is supported, and y has {len(classes)} class(es): "
                f"{listing(classes)}. Recode it to two, with NaN for a non-answer."
                + " cross_val_predict codes NaN as a class under method='predict_proba'; loop "
                "over KFold().split(X) instead." * np.array_equal(classes, [0, 1, 2])
            )
        self.classes_ = classes
        return self._fit(X, self._coded(y), sample_weight, "logistic")

    def predict_proba(self, X: Data) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates.

        Returns
        -------
        ndarray
            One column for each of `classes_`.
        """
        event = self._predict(X, strict=self.missing == "raise").clip(0, 1)
        return np.c_[1 - event, event]

    def predict(self, X: Data) -> np.ndarray:
        """Return the likelier class.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates.

        Returns
        -------
        ndarray
            One class per row.
        """
        event = self._predict(X, strict=True)
        return self.classes_[1 * (event > 0.5)]

    def score(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy for everyone, counting each respondent one over its propensity times.

        Parameters
        ----------
        X, y, sample_weight
            As for `MNARRegressor.score`.

        Returns
        -------
        float
            The share that is classified right.
        """
        event, coded = self.predict_proba(X)[:, 1], self._coded(_vector(y))
        weights = self._score_weights(X, coded, sample_weight)
        return float(np.average((event > 0.5) == coded.to_numpy(), weights=weights))

    def _coded(self, y: pd.Series) -> pd.Series:
        if len(odd := y[y.notna() & ~y.isin(self.classes_)]):
            raise DataError(
                f"y has the class {listing(odd.unique())}, which the fit lacks. Recode it."
            )
        return y.isin(self.classes_[1:]).astype(float).where(y.notna())


def _vector(y: ArrayLike) -> pd.Series:
    if y is None:
        raise DataError("This estimator requires y to be passed, but the target y is None.")
    if isinstance(y, pd.Series):
        return y.reset_index(drop=True)
    # A list of text would spell its NaN as "nan".
    values = np.array(y, dtype=object) if isinstance(y, list) else np.asarray(y)
    return pd.Series(
        values if values.ndim == 1 else column_or_1d(values, warn=True)
    ).infer_objects()


def _term(name: str) -> str:
    return name if name.isidentifier() else f"Q({name!r})"


def _all_columns(frame: pd.DataFrame) -> str:
    terms = ["1"]
    for name, column in frame.items():
        if not column.hasnans and (values := column.nunique()) > 1:
            if values <= 20:
                terms.append(_term(name))
            elif pd.api.types.is_numeric_dtype(column):
                terms.append(f"bs({_term(name)})")
    return " + ".join(terms)


def _response_column(left: str, frame: pd.DataFrame) -> str:
    """Find the one name on a formula's left side that is neither a function nor a column of X."""
    try:
        nodes = list(ast.walk(ast.parse(re.sub("`(.*?)`", r"Q('\1')", left), mode="eval")))
    except SyntaxError:
        nodes = []
    called = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
    names = {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called}
    names = (names | set(filter(None, map(quoted_name, nodes)))) - {"np", *frame}
    if len(names) != 1:
        raise FormulaError(
            f"The formula's left side, {left!r}, must name y by one name that is not a column of "
            "X, as in 'income ~ age'. Drop the response from X."
        )
    return names.pop()
