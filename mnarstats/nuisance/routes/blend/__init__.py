"""`blend(Y)`: responding follows the response and its left-out predictors, in an unknown share."""

from mnarstats.nuisance.routes.blend.route import Blend

__all__ = ["Blend"]
