"""The model and the analysis of one wave, which are the usual ones with a chain behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

from mnarstats.errors import OptionError
from mnarstats.model import MNARBoost
from mnarstats.panel.chain import Chain, Wave
from mnarstats.pipeline import Corrected, Estimate, Settings
from mnarstats.results.fitted.analysis import Analysis
from mnarstats.specification.arguments import Arguments
from mnarstats.storage.saving import Rows

_INSTEAD = {
    "impute()": "Call the panel's own impute().",
    "include_data=True": "Call the panel's own save().",
}


@dataclass(frozen=True)
class Steps:
    """The models of the steps at which someone left, and the way to the wave with Y fixed."""

    models: list[MNARBoost]
    fixed: Callable[[Settings], Analysis] | None


class WaveModel(MNARBoost):
    """The response formula on all subjects. It is naive until it is `chained`."""

    _steps: Steps | None = None

    def chained(self, chain: Chain, steps: Steps, arguments: Arguments) -> None:
        """Correct it by the steps up to its wave."""
        self._problem = replace(self._problem, stages=chain)
        self._inputs, self._steps = replace(self._inputs, arguments=arguments), steps

    def _analysis(self, fit: Estimate) -> Analysis:
        return WaveAnalysis(self, fit) if self._steps else super()._analysis(fit)


class WaveAnalysis(Analysis):
    """Refuses by name what takes a single model of the missingness."""

    model: WaveModel
    fit: Wave

    def __init__(self, model: WaveModel, fit: Estimate) -> None:
        super().__init__(model, model._inputs, fit)

    def of(self, fit: Estimate) -> Analysis:
        """Pair the same model with another fit."""
        return WaveAnalysis(self.model, fit) if fit.corrects else super().of(fit)

    @cached_property
    def steps(self) -> list[Analysis]:
        """The fits of the waves at which someone left."""
        models = cast(Steps, self.model._steps).models
        return [model._analysis(fit) for model, fit in zip(models, self.fit.steps, strict=True)]

    def for_sweep(self) -> Analysis:
        """Return the fit with Y's coefficient fixed, whose missingness formula has the history."""
        fixed = cast(Steps, self.model._steps).fixed
        return fixed(self.fit.settings) if fixed else self

    def require(self, feature: str) -> None:
        """Refuse what needs more than means, under jump to reference."""
        if self.fit.chain.jump is not None:
            raise OptionError(
                f"{feature} does not go with reference=, which moves the dropouts' means alone. "
                "Analyse the copies of the panel's impute(), and pool()."
            )

    def corrected(self, purpose: str) -> Corrected:
        """Refuse."""
        raise self._refusal(purpose)

    def rows(self) -> Rows:
        """Refuse."""
        raise self._refusal("include_data=True")

    def _refusal(self, purpose: str) -> OptionError:
        instead = _INSTEAD.get(purpose, "Use mnarboost() on that wave's rows for it.")
        return OptionError(
            f"{purpose} does not go with one wave of a panel, whose correction has a step for "
            f"each wave before it. {instead}"
        )
