"""The model's arguments, checked against each other before any data is touched."""

from dataclasses import dataclass
from typing import Any

from mnarstats._options import choice, number
from mnarstats.errors import OptionError
from mnarstats.formula.engine import ENGINES
from mnarstats.losses.plain import L2, Loss, as_loss, loss_name
from mnarstats.nuisance.links import LINKS
from mnarstats.nuisance.options import KernelOutcome, NormalOutcome, Outcome

METHODS = ("ipw", "bj", "ipwn", "naive", "dr")


@dataclass(frozen=True)
class Arguments:
    """What is estimated, apart from the data and its survey design."""

    formula: str
    missingness: str | None
    method: str
    loss: Loss
    outcome_model: Outcome
    link: str
    gamma_y: float | None
    max_weight: float | None
    missing: str
    engine: str

    def __post_init__(self) -> None:
        choice("method", self.method, METHODS)
        choice("link", self.link, list(LINKS))
        choice("missing", self.missing, ["drop", "raise"])
        choice("engine", self.engine, ENGINES)
        object.__setattr__(self, "loss", as_loss(self.loss))
        object.__setattr__(self, "outcome_model", _outcome(self.outcome_model, self.method))
        if self.gamma_y is not None:
            object.__setattr__(self, "gamma_y", number("gamma_y", self.gamma_y))
        if self.max_weight is not None:
            object.__setattr__(self, "max_weight", number("max_weight", self.max_weight, above=1))
        if self.missingness is None and self.method != "naive":
            raise OptionError(
                f"method={self.method!r} needs a missingness formula, such as "
                "missingness='R ~ age + Y'. For an uncorrected fit, pass method='naive'."
            )
        if self.method == "dr" and type(self.loss) is not L2:
            raise OptionError(
                f"method='dr' needs loss='l2', not {loss_name(self.loss)}: under any other loss "
                "its augmentation has negative weights and is not convex. Use method='ipw', or "
                "method='bj' with outcome_model=EmpiricalOutcome()."
            )


def _outcome(given: Any, method: str) -> Outcome:
    if given is None:
        return KernelOutcome() if method == "ipwn" else NormalOutcome()
    outcome = NormalOutcome(given) if isinstance(given, str) else given
    if not isinstance(outcome, Outcome):
        raise OptionError(
            "outcome_model must be None, a formula, or an instance of NormalOutcome, "
            f"KernelOutcome or EmpiricalOutcome, not {given!r}."
        )
    if method == "ipwn" and not isinstance(outcome, KernelOutcome):
        raise OptionError(
            "method='ipwn' is IPW with a kernel outcome model, which contradicts "
            f"outcome_model={given!r}. Use method='ipw', or drop outcome_model."
        )
    return outcome
