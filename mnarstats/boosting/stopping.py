"""Held-out risk along a descent."""

import numpy as np

from mnarstats._linalg import take_rows
from mnarstats.boosting.descent import Path
from mnarstats.losses.plain import Loss
from mnarstats.losses.sample import WeightedSample


def held_out_risk(
    path: Path, matrix: np.ndarray, sample: WeightedSample, loss: Loss, n_steps: int
) -> np.ndarray:
    """Replay a path on other rows; one that ended early keeps its last risk."""
    matrix = take_rows(matrix, sample.rows)
    prediction = np.full(len(matrix), path.start)
    risks = [sample.risk(loss, sample.spread(prediction))]
    for step in path.steps[:n_steps]:
        prediction += step.length * step.piece.predict(matrix)
        risks.append(sample.risk(loss, sample.spread(prediction)))
    return np.pad(risks, (0, n_steps + 1 - len(risks)), mode="edge")
