"""Turn a model's designs into the arrays that the pipeline takes."""

import numpy as np

from mnarstats.boosting.learner import Features
from mnarstats.errors import DataError, OptionError
from mnarstats.formula.designs import Designs, Selection
from mnarstats.formula.layout import Layout
from mnarstats.formula.roles import default_outcome
from mnarstats.losses.adjust import ADJUSTMENTS
from mnarstats.losses.canonical import canonical
from mnarstats.nuisance.design import (
    Labels,
    Terms,
)
from mnarstats.nuisance.law import Responses
from mnarstats.nuisance.links import LINKS
from mnarstats.nuisance.shape import Shape, ShapeTerms
from mnarstats.pipeline import Nuisance
from mnarstats.specification.arguments import Arguments
from mnarstats.specification.determinacy import require_respondents
from mnarstats.specification.known import require_enough
from mnarstats.specification.material import OutcomeMaterial
from mnarstats.specification.route import find_route
from mnarstats.specification.selection import missingness_design
from mnarstats.support.options import listing


def make_features(matrix: np.ndarray, layout: Layout) -> Features:
    """Describe the response formula's design to the learners."""
    smooth = tuple(len(t.codes) == 1 and t.codes[0].startswith("bs(") for t in layout.terms)
    return Features(
        matrix, tuple(layout.slices), smooth, not layout.terms[0].codes, tuple(layout.names)
    )


def make_nuisance(arguments: Arguments, designs: Designs, responses: Responses) -> Nuisance | None:
    """Build and check the missingness design and the respondents' model, if any is needed."""
    formulas, model = designs.formulas, arguments.outcome_model
    if formulas.missingness is None or arguments.method == "naive":
        return None
    if responses.observed.all():
        if arguments.population is None:
            designs.require_weighted_nonrespondents()
            return None
        _require_weighting(arguments)
    side = formulas.outcome or (
        formulas.predictors if model.excludes else default_outcome(designs.scope, formulas)
    )
    outcome, selection = designs.design(side), designs.selection(formulas.missingness)
    _require_responses(designs, selection, responses)
    route = find_route(
        arguments, designs, formulas.missingness, side, selection.covariates.layout, responses
    )
    built = model.build(
        OutcomeMaterial(
            designs, outcome, responses, canonical(arguments.loss), route.excluded_columns
        )
    )

    fixed, shape = selection.covariates, None
    terms: Terms = selection.response_terms
    varying, shown = selection.response_terms.layout.names, selection.names
    if formulas.smooth:
        terms = curve = ShapeTerms(responses)
        varying, shape = curve.names, Shape(curve.penalties)
        shown = [*fixed.layout.names, varying[-1], *varying[:-1]]
    if model.excludes and varying != ["Y"]:
        raise OptionError(
            f"HeckmanOutcome is linear in Y, so it cannot take {listing(varying)}. Write Y alone."
        )
    names = fixed.layout.names + varying
    design = missingness_design(fixed.matrix, terms, names, responses)

    estimated = selection.has_response or arguments.gamma_y is not None
    enriched = {t.codes for t in outcome.layout.terms} - {
        (),
        *(t.codes for t in fixed.layout.terms),
    }
    labels = Labels(
        names,
        shown if estimated else fixed.layout.names,
        design.n_varying,
        route.names,
        route.controls,
        bool(enriched),
        route.excluded,
    )
    if arguments.gamma_y is not None:
        labels.require_one_coefficient("gamma_y")
    gamma_y = arguments.gamma_y if estimated else 0.0
    if route.known:
        unpenalised = fixed.layout.names + (varying[-1:] if shape else varying)
        require_enough(route.known, unpenalised if gamma_y is None else unpenalised[:-1])
    options = LINKS[arguments.link], gamma_y, arguments.max_weight, ADJUSTMENTS[arguments.method]
    return Nuisance(design, labels, built, *options, route.shadow, shape, route.known)


def _require_weighting(arguments: Arguments) -> None:
    if arguments.method != "ipw" or arguments.chose_outcome:
        option = "outcome_model" if arguments.method == "ipw" else f"method={arguments.method!r}"
        raise OptionError(
            f"{option} needs the nonrespondents' rows, and this data has respondents only. Use the "
            "default, method='ipw', whose weights come from the known means."
        )


def _require_responses(designs: Designs, selection: Selection, responses: Responses) -> None:
    n_params = len(selection.names) + 2 * designs.formulas.smooth
    layout, n_observed = selection.covariates.layout, responses.n_respondents
    require_respondents("the missingness formula", layout, n_params, n_observed, "Use fewer terms.")
    if not np.ptp(responses.y[responses.observed]):
        raise DataError(
            f"Every observed {designs.formulas.response.label!r} is the same, so nothing shows how "
            "responding depends on it. Check the column, or use method='naive'."
        )
