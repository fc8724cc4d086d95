"""Turn a model's designs into the arrays that the pipeline takes."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mnarstats._arguments import Arguments
from mnarstats._determinacy import require_determined, require_respondents
from mnarstats._linalg import orthonormalize, times
from mnarstats._options import listing
from mnarstats._pipeline import Nuisance
from mnarstats._survey import Survey
from mnarstats.boosting.learner import Features
from mnarstats.errors import DataError, OptionError
from mnarstats.formula.designs import Design, Designs
from mnarstats.formula.layout import Layout
from mnarstats.formula.roles import Formulas, default_outcome
from mnarstats.formula.rows import cells_of
from mnarstats.formula.sampling import Sampling
from mnarstats.formula.scope import Scope
from mnarstats.nuisance.design import MissingnessDesign, Terms, ordered_basis, raw_design, whiten
from mnarstats.nuisance.kernel import FractionalDensity, KernelDensity, needs_index
from mnarstats.nuisance.law import Density, Responses
from mnarstats.nuisance.links import LINKS
from mnarstats.nuisance.normal import Cell, NormalDensity
from mnarstats.nuisance.options import EmpiricalOutcome, KernelOutcome, NormalOutcome


@dataclass(frozen=True)
class NuisanceLabels:
    """The names that go with a `Nuisance`.

    Attributes
    ----------
    names, shown : list of str
        The coefficients in the solver's order, and those to show in the formula's order.
    shadow : list of str
        Covariates of the outcome model that the missingness formula leaves out.
    shadow_free : list of ndarray
        The outcome model's columns that involve none of those.
    enriched : bool
        Whether the outcome model has any term that the missingness formula lacks.
    """

    names: list[str]
    shown: list[str]
    n_varying: int
    shadow: list[str]
    shadow_free: list[np.ndarray]
    enriched: bool

    def require_one_coefficient(self, purpose: str) -> None:
        """Refuse to fix "the" coefficient where several could be meant."""
        if self.n_varying > 1 and self.names[-1] != "Y":
            raise OptionError(
                f"{purpose} fixes the coefficient of Y, but the missingness formula has "
                f"{listing(self.names[-self.n_varying :])} and no plain Y. Add the term Y."
            )


def make_features(matrix: np.ndarray, layout: Layout) -> Features:
    """Describe the response formula's design to the learners."""
    smooth = tuple(len(t.codes) == 1 and t.codes[0].startswith("bs(") for t in layout.terms)
    return Features(matrix, tuple(layout.slices), smooth, not layout.terms[0].codes)


def make_sample(
    designs: Designs, weights: np.ndarray, sampling: Sampling
) -> tuple[Responses, Survey]:
    """Scale the weights to average 1, and check that the rows in use leave a variance."""
    survey = Survey.of(designs.keep, sampling.strata, sampling.clusters)
    if survey.df < 1:
        raise DataError(
            "The rows in use lie in one cluster per stratum, so no variance can be estimated. "
            "Merge strata, or widen the sample."
        )
    y, weights = np.where(designs.observed, designs.y, 0.0), weights[designs.keep]
    return Responses(y, designs.observed, weights / weights.mean()), survey


def require_weighted_nonrespondents(scope: Scope, formulas: Formulas, weights: np.ndarray) -> None:
    """Refuse weights that were made for the respondents alone."""
    gaps = np.any([scope.columns[name].isna() for name in formulas.response_columns], axis=0)
    if gaps.any() and not weights[gaps].any():
        raise DataError(
            "Every nonrespondent has a weight of 0, which leaves nothing to correct for. Pass the "
            "design weights from before any adjustment for nonresponse, or use method='naive'."
        )


def make_nuisance(
    arguments: Arguments, scope: Scope, formulas: Formulas, designs: Designs, responses: Responses
) -> tuple[Nuisance, NuisanceLabels]:
    """Build and check the missingness design and the respondents' model."""
    assert formulas.missingness is not None
    side = formulas.outcome or default_outcome(scope, formulas)
    outcome, model = designs.design(side), arguments.outcome_model
    n_observed = responses.n_respondents
    selection = designs.selection(formulas.missingness)
    fixed, terms = selection.covariates, selection.response_terms
    names = fixed.layout.names + terms.layout.names
    where = "the missingness formula"
    require_respondents(where, fixed.layout, len(names), n_observed, "Use fewer terms.")
    if not np.ptp(responses.y[responses.observed]):
        raise DataError(
            f"Every observed {formulas.response.label!r} is the same, so nothing shows how "
            "responding depends on it. Check the column, or use method='naive'."
        )

    density, empirical = _density(model, scope, designs, outcome, responses)
    design = _missingness_design(fixed.matrix, terms, names, responses)

    seen = designs.covariate_names if isinstance(model, KernelOutcome) else side.columns
    seen = [*seen, *by_columns(model, scope)]
    shadow = [name for name in dict.fromkeys(seen) if name not in formulas.missingness.columns]
    layout = outcome.layout
    free = [not layout.columns_of(term) & set(shadow) for term in layout.terms for _ in term.names]
    estimated = selection.has_response or arguments.gamma_y is not None
    labels = NuisanceLabels(
        names,
        selection.names if estimated else fixed.layout.names,
        design.n_varying,
        shadow,
        list(compress(outcome.matrix.T, free)) if shadow else [],
        bool({t.codes for t in layout.terms} - {(), *(t.codes for t in fixed.layout.terms)}),
    )
    if arguments.gamma_y is not None:
        labels.require_one_coefficient("gamma_y")
    gamma_y = arguments.gamma_y if estimated else 0.0
    link = LINKS[arguments.link]
    return Nuisance(design, density, link, gamma_y, arguments.max_weight, empirical), labels


def by_columns(model: object, scope: Scope) -> list[str]:
    """Return the columns that split a normal outcome model into cells."""
    names = model.by or () if isinstance(model, NormalOutcome) else ()
    return [scope.require_column(name, "by=") for name in names]


def _missingness_design(
    covariates: np.ndarray, terms: Terms, names: list[str], responses: Responses
) -> MissingnessDesign:
    raw, y = raw_design(covariates, terms, responses)
    if np.isnan(raw).any():
        raise DataError(
            "For some nonrespondents the missingness formula is undefined at the median response. "
            "Use terms in Y that are defined for every row."
        )
    basis = ordered_basis(raw, covariates.shape[1], responses)
    require_determined("the missingness formula", raw, basis, names)
    return whiten(raw, y, covariates.shape[1], terms, basis, responses)


def _density(
    model: object, scope: Scope, designs: Designs, outcome: Design, responses: Responses
) -> tuple[Density, np.ndarray | None]:
    """Return the respondents' density, and the empirical law's design if there is one."""
    if isinstance(model, KernelOutcome):
        coordinates, is_level = designs.coordinates()
        use_index = model.index is True or (
            model.index == "auto" and needs_index(coordinates, is_level, responses.observed.sum())
        )
        index = NormalDensity((_cell(outcome, responses),)) if use_index else None
        return KernelDensity(
            coordinates, is_level, index, model.leave_one_out, model.bandwidth
        ), None
    if isinstance(model, EmpiricalOutcome):
        cell = _cell(outcome, responses)
        return NormalDensity((cell,)), cell.design

    assert isinstance(model, NormalOutcome)
    groups: Iterable[tuple[np.ndarray | slice, str]] = [(slice(None), "")]
    if by := by_columns(model, scope):
        codes, labels = cells_of([designs.columns[name] for name in by])
        groups = ((np.flatnonzero(codes == j), label) for j, label in enumerate(labels))
    cells = tuple(
        _cell(outcome, responses, rows, label, keep_terms=bool(model.select))
        for rows, label in groups
    )
    layout = outcome.layout
    terms = tuple(zip(layout.slices, (frozenset(t.codes) for t in layout.terms), strict=True))
    normal = NormalDensity(cells, terms if model.select else None)
    return FractionalDensity(normal) if model.fractional else normal, None


def _cell(
    outcome: Design,
    responses: Responses,
    rows: np.ndarray | slice = slice(None),
    label: str = "",
    keep_terms: bool = False,
) -> Cell:
    """Check one cell's regression, and orthonormalize it unless its terms are to be selected."""
    matrix, weights = outcome.matrix[rows], responses.respondent_weights[rows]
    where = f"the outcome model's cell {label}" if label else "the outcome model"
    basis = orthonormalize(matrix, weights)
    n_observed = int(np.count_nonzero(weights))
    if n_observed <= basis.rank:
        needed = orthonormalize(matrix, responses.weights[rows]).rank + 1
        remedy = "Merge cells, or use" if label else "Give outcome_model a formula with"
        require_respondents(where, outcome.layout, needed, n_observed, f"{remedy} fewer terms.")
    require_determined(where, matrix, basis, outcome.layout.names, unique=False)
    return Cell(rows, matrix if keep_terms else times(matrix, basis.transform), label or "the data")
