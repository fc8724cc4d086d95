"""Build the bundled synthetic stand-in for the paper's KLIPS extract."""

from pathlib import Path

import numpy as np
import pandas as pd

N_WORKERS, N_MISSING, SEED = 2501, 766, 2008
GAMMA_Y = -1.2
TARGET = Path(__file__).parents[1] / "mnarstats" / "datasets" / "klips_synthetic.csv"


def simulate(seed: int) -> pd.DataFrame:
    """Draw the synthetic workers, of whom the higher earners more often skip the question."""
    rng = np.random.default_rng(seed)
    age = rng.choice([1, 2, 3], N_WORKERS, p=[0.34, 0.47, 0.19])
    sex = rng.choice([1, 2], N_WORKERS, p=[0.62, 0.38])
    level = 0.62 + np.array([-0.12, 0.12, -0.05])[age - 1] - 0.35 * (sex - 1)
    income07 = rng.lognormal(level, 0.5).round(2)

    # Last year's high incomes were partly luck, so the curve flattens. The missingness formula is
    # linear in income07, and this bend is all that identifies the coefficient of Y.
    carried = 0.15 + 1.15 * income07 - 0.85 * 0.15 * np.logaddexp(0, (income07 - 2.05) / 0.15)
    expected = carried + 0.03 * (age - 2) - 0.08 * (sex - 1)
    income08 = (expected * rng.gamma(30, 1 / 30, N_WORKERS)).round(2)

    # Cutting a logistic score at a rank is a logit whose intercept gives the paper's count.
    score = 0.3 * income07 + 0.2 * age + 0.2 * sex + GAMMA_Y * income08
    score += rng.logistic(size=N_WORKERS)
    observed = score >= np.sort(score)[N_MISSING]
    return pd.DataFrame(
        {
            "income08": np.where(observed, income08, np.nan),
            "income07": income07,
            "age": age,
            "sex": sex,
            "income08_full": income08,
        }
    )


if __name__ == "__main__":
    simulate(SEED).to_csv(TARGET, index=False, lineterminator="\n")
