"""Find what may identify the coefficient of the response, from the formulas and the columns."""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from mnarstats.formula.designs import Designs
from mnarstats.formula.functions import own_variation
from mnarstats.formula.layout import Layout
from mnarstats.formula.roles import Side
from mnarstats.formula.rows import cells_of
from mnarstats.nuisance.known import Known
from mnarstats.nuisance.law import Responses
from mnarstats.nuisance.shadow import Shadow
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.specification.arguments import Arguments
from mnarstats.specification.known import make_known


@dataclass
class Route:
    """The shadow variables, the excluded ones, and any known means.

    Attributes
    ----------
    names, controls
        The shadow variables, and the columns of the model in use that involve none of them.
    excluded, excluded_columns
        Missingness covariates that the response lacks, and their columns in that design.
    """

    excluded: list[str]
    excluded_columns: np.ndarray
    known: Known | None = None
    names: list[str] = field(default_factory=list)
    controls: list[np.ndarray] = field(default_factory=list)
    shadow: Shadow | None = None


def find_route(
    arguments: Arguments,
    designs: Designs,
    missingness: Side,
    side: Side,
    covariates: Layout,
    responses: Responses,
) -> Route:
    """Compare the missingness formula with the outcome model's `side`."""
    formulas, model, columns = designs.formulas, arguments.outcome_model, designs.columns
    excluded = own_variation(
        missingness.columns, (side if model.excludes else formulas.predictors).columns, columns
    )
    route = Route(excluded, np.flatnonzero(_involves(covariates, excluded)))
    if model.excludes:
        return route
    if arguments.population:
        route.known, terms = make_known(arguments.population, designs, responses)
        if route.known.inflation:
            route.names = own_variation(
                (name for term in terms for name in term.columns), missingness.columns, columns
            )
            free = [
                not (in_y or set(term.columns) & set(route.names))
                for term, in_y in zip(terms, route.known.in_y, strict=True)
            ]
            route.controls = list(compress(route.known.gaps.T, free))
            return route
    seen = designs.covariate_names if model.nonparametric else side.columns
    route.names = own_variation([*seen, *formulas.by], missingness.columns, columns)
    if route.names:
        outcome = designs.design(side)
        free = [not involved for involved in _involves(outcome.layout, route.names)]
        route.controls = list(compress(outcome.matrix.T, free))
        route.shadow = _shadow(designs, route.names, outcome.matrix, free, responses)
    return route


def _involves(layout: Layout, names: list[str]) -> list[bool]:
    return [bool(layout.columns_of(term) & set(names)) for term in layout.terms for _ in term.names]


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
