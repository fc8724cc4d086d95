"""The step length that minimises the risk along a direction."""

import numpy as np
from scipy import optimize

from mnarstats.errors import OptionError
from mnarstats.losses.canonical import canonical
from mnarstats.losses.plain import L2, Loss, loss_name, pinball_level
from mnarstats.losses.sample import WeightedSample
from mnarstats.numerics.quantiles import weighted_quantile

# No row's log odds, or log mean, moves further than this in one step.
_LONGEST = 20


def line_search(
    loss: Loss, sample: WeightedSample, prediction: np.ndarray, direction: np.ndarray
) -> float:
    """Search exactly for L2 and the pinball losses, and by root finding for any other."""
    y, weighted = sample.y, sample.weights * direction
    if (size := weighted @ direction) == 0:
        return 0.0
    residuals = y - prediction
    if type(loss) is L2:
        return float(weighted @ residuals / size)
    if (q := pinball_level(loss)) is not None:
        # The risk bends at each point's residual over its direction: a weighted quantile.
        moving = np.abs(direction) > 1e-12 * np.sqrt(size)
        pull = weighted[moving]
        level = 0.5 + (q - 0.5) * pull.sum() / np.abs(pull).sum()
        return float(weighted_quantile(residuals[moving] / direction[moving], np.abs(pull), level))

    def slope(length: float) -> float:
        return float(weighted @ loss.gradient(y, prediction + length * direction))

    downhill = -np.sign(start := slope(0.0))
    if family := canonical(loss):
        # Where the direction separates the responses there is no minimum, so steps are bounded.
        most = _LONGEST / np.abs(direction).max()
        far = min(
            2 * abs(start) / max((weighted * direction) @ family.variance(prediction), 1e-300), most
        )
        while far and slope(downhill * far) * downhill < 0:
            if far == most:
                return float(downhill * most)
            far = min(4 * far, most)
        return float(optimize.brentq(slope, 0, downhill * far, xtol=1e-9 * far)) if far else 0.0
    near, far = 0.0, downhill * 0.01 * (sample.weights @ np.abs(residuals)) / np.sqrt(size)
    if far == 0:
        return 0.0
    for _ in range(40):
        if not np.isfinite(ahead := slope(far)):
            break
        if ahead * downhill >= 0:
            return float(optimize.brentq(slope, near, far, xtol=1e-10 * abs(far), disp=False))
        near, far = far, 4 * far
    raise OptionError(
        f"The loss {loss_name(loss)} has no finite minimum along a step. Check that it is convex, "
        "and that gradient() is the derivative of value() in the prediction."
    )
