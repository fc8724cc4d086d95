"""The user's choice of model for the respondents. Each builds its own density."""

from mnarstats.nuisance.outcomes.base import Outcome
from mnarstats.nuisance.outcomes.bernoulli import BernoulliOutcome
from mnarstats.nuisance.outcomes.empirical import EmpiricalOutcome
from mnarstats.nuisance.outcomes.heckman import HeckmanOutcome
from mnarstats.nuisance.outcomes.kernel import KernelOutcome
from mnarstats.nuisance.outcomes.normal import NormalOutcome

# Saved files hold these keys.
OUTCOMES: dict[str, type[Outcome]] = {
    "normal": NormalOutcome,
    "kernel": KernelOutcome,
    "empirical": EmpiricalOutcome,
    "heckman": HeckmanOutcome,
    "bernoulli": BernoulliOutcome,
}
