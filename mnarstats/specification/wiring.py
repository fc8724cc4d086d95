"""Turn a model's designs into the arrays that the pipeline takes."""

from itertools import compress

import numpy as np

from mnarstats.boosting.learner import Features
from mnarstats.errors import DataError
from mnarstats.formula.designs import Designs
from mnarstats.formula.layout import Layout
from mnarstats.formula.roles import default_outcome
from mnarstats.formula.rows import cells_of
from mnarstats.losses.adjust import ADJUSTMENTS
from mnarstats.losses.canonical import canonical
from mnarstats.nuisance.design import (
    Labels,
    Terms,
)
from mnarstats.nuisance.law import Responses
from mnarstats.nuisance.links import LINKS
from mnarstats.nuisance.shadow import Shadow
from mnarstats.nuisance.shape import Shape, ShapeTerms
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.pipeline import Nuisance
from mnarstats.specification.arguments import Arguments
from mnarstats.specification.determinacy import require_respondents
from mnarstats.specification.material import OutcomeMaterial
from mnarstats.specification.selection import missingness_design


def make_features(matrix: np.ndarray, layout: Layout) -> Features:
    """Describe the response formula's design to the learners."""
    smooth = tuple(len(t.codes) == 1 and t.codes[0].startswith("bs(") for t in layout.terms)
    return Features(matrix, tuple(layout.slices), smooth, not layout.terms[0].codes)


def make_nuisance(arguments: Arguments, designs: Designs, responses: Responses) -> Nuisance | None:
    """Build and check the missingness design and the respondents' model, if any is needed."""
    formulas, model = designs.formulas, arguments.outcome_model
    if formulas.missingness is None or arguments.method == "naive":
        return None
    if responses.observed.all():
        designs.require_weighted_nonrespondents()
        return None
    side = formulas.outcome or default_outcome(designs.scope, formulas)
    outcome = designs.design(side)
    n_observed = responses.n_respondents
    selection = designs.selection(formulas.missingness)
    fixed, where = selection.covariates, "the missingness formula"
    n_params = len(selection.names) + 2 * formulas.smooth
    require_respondents(where, fixed.layout, n_params, n_observed, "Use fewer terms.")
    if not np.ptp(responses.y[responses.observed]):
        raise DataError(
            f"Every observed {formulas.response.label!r} is the same, so nothing shows how "
            "responding depends on it. Check the column, or use method='naive'."
        )

    built = model.build(OutcomeMaterial(designs, outcome, responses, canonical(arguments.loss)))
    terms: Terms = selection.response_terms
    varying, shown, shape = selection.response_terms.layout.names, selection.names, None
    if formulas.smooth:
        terms = curve = ShapeTerms(responses)
        varying, shape = curve.names, Shape(curve.penalties)
        shown = [*fixed.layout.names, varying[-1], *varying[:-1]]
    names = fixed.layout.names + varying
    design = missingness_design(fixed.matrix, terms, names, responses)

    seen = designs.covariate_names if model.nonparametric else side.columns
    seen = [*seen, *formulas.by]
    shadow = [name for name in dict.fromkeys(seen) if name not in formulas.missingness.columns]
    layout = outcome.layout
    free = [not layout.columns_of(term) & set(shadow) for term in layout.terms for _ in term.names]
    estimated = selection.has_response or arguments.gamma_y is not None
    labels = Labels(
        names,
        shown if estimated else fixed.layout.names,
        design.n_varying,
        shadow,
        list(compress(outcome.matrix.T, free)) if shadow else [],
        bool({t.codes for t in layout.terms} - {(), *(t.codes for t in fixed.layout.terms)}),
    )
    if arguments.gamma_y is not None:
        labels.require_one_coefficient("gamma_y")
    gamma_y = arguments.gamma_y if estimated else 0.0
    link, adjustment = LINKS[arguments.link], ADJUSTMENTS[arguments.method]
    along = _shadow(designs, shadow, outcome.matrix, free, responses) if shadow else None
    options = link, gamma_y, arguments.max_weight, adjustment
    return Nuisance(design, labels, built, *options, along, shape)


def _shadow(
    designs: Designs, names: list[str], matrix: np.ndarray, free: list[bool], responses: Responses
) -> Shadow:
    """Take one numeric shadow variable as it is, else the part of the mean they explain."""
    first = designs.columns[names[0]]
    if len(names) == 1 and first.dtype == float and not first.hasnans:
        return Shadow.of(first.to_numpy(), responses.weights)
    if by := [designs.columns[name] for name in names if name in designs.formulas.by]:
        codes, labels = cells_of(by)
        matrix, free = np.c_[matrix, np.eye(len(labels))[codes]], free + [False] * len(labels)
    weights = responses.respondent_weights
    coef = orthonormalize(matrix, weights).solve((weights * responses.y) @ matrix)
    index = matrix @ np.where(free, 0, coef)
    # Rounded, so that rows with the same values tie.
    index = np.round((index - index.mean()) / responses.moments()[1], 9)
    return Shadow.of(index, responses.weights)
