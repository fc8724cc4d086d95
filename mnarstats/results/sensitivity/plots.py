"""Plots of a sensitivity analysis."""

from typing import Any, cast

import pandas as pd

from mnarstats.boosting.learner import Linear
from mnarstats.errors import OptionError
from mnarstats.results.sensitivity.sweep import Sweep
from mnarstats.support.figures import COLOURS, GREY, Axes, Figure, literal, single, style

_UNRELIABLE: dict[str, Any] = {"color": COLOURS[1], "label": "unreliable: a fit here would warn"}


def one_way(frame: pd.DataFrame, sweep: Sweep, value: float | None, ax: Axes | None) -> Figure:
    """Plot the estimate and its band against the assumed coefficient."""
    fit, name, labels = sweep.fit, sweep.target, sweep.fit.nuisance.labels
    figure, ax = single(ax)
    frame = frame.sort_values("gamma_y")
    ax.plot(
        frame["gamma_y"],
        frame[name],
        marker=".",
        label="mean" if name == "mean" else "estimate",
        **style(0),
    )
    limits = frame[f"{name}_ci_lower"], frame[f"{name}_ci_upper"]
    label = f"{100 * (1 - sweep.alpha):g}% interval"
    ax.fill_between(
        frame["gamma_y"], *limits, color=COLOURS[0], alpha=0.2, linewidth=0, label=label
    )
    if len(doubtful := frame[~frame["reliable"] & frame["converged"]]):
        ax.plot(doubtful["gamma_y"], doubtful[name], "x", **_UNRELIABLE)
    # With other terms in Y still estimated, 0 is not missing at random.
    if labels.n_varying == 1:
        ax.axvline(0, color=GREY, linestyle=":", label="missing at random")
    if value is not None:
        ax.axhline(value, color=GREY, linewidth=1)
    own = fit.mean if sweep.position is None else cast(Linear, fit.predictor).coef[sweep.position]
    label = "as fixed in the fit" if fit.route.fixed else "fitted"
    ax.plot(fit.gamma[-1], own, "D", color="black", label=label)
    ax.set(
        xlabel=literal(f"Assumed coefficient of {labels.names[-1]} (gamma_y)"),
        ylabel=literal(sweep.label),
    )
    ax.legend()
    return figure


def two_way(frame: pd.DataFrame, sweep: Sweep, value: float | None, ax: Axes | None) -> Figure:
    """Map the estimate over both arms' coefficients, with the boundary where a limit is `value`."""
    first, second = sweep.axes
    columns = [sweep.target, f"{sweep.target}_ci_lower", f"{sweep.target}_ci_upper"]
    table = frame.groupby([second, first])[columns].first().unstack()
    estimate, lower, upper = (table[column] for column in columns)
    if min(estimate.shape) < 2 or estimate.isna().all(axis=None):
        raise OptionError(
            "The map needs two or more solved values for each level. Use a fuller grid."
        )
    figure, ax = single(ax)
    x, y = estimate.columns.to_numpy(), estimate.index.to_numpy()
    shading = ax.contourf(x, y, estimate.to_numpy(), 10, cmap="cividis", alpha=0.65)
    ax.figure.colorbar(shading, ax=ax, label=literal(sweep.label))
    if value is not None:
        crossing = [
            limit for limit in (lower, upper) if limit.min(axis=None) < value < limit.max(axis=None)
        ]
        for limit in crossing:
            ax.contour(
                x, y, limit.to_numpy(), [value], colors="black", linewidths=2, linestyles="-"
            )
        interval = f"the {100 * (1 - sweep.alpha):g}% interval"
        if crossing:
            ax.plot([], [], color="black", linewidth=2, label=f"{interval} reaches {value:g}")
        else:
            holds = ((lower <= value) & (upper >= value)).any(axis=None)
            ax.set_title(
                f"Everywhere here, {interval} {'holds' if holds else 'excludes'} {value:g}"
            )
    if len(doubtful := frame[~frame["reliable"]]):
        ax.plot(doubtful[first], doubtful[second], "x", markersize=4, clip_on=False, **_UNRELIABLE)
    ax.plot(0, 0, "o", color="white", markeredgecolor="black", label="missing at random")
    names = [literal(f"gamma_y where {sweep.by} = {level}") for level in sweep.levels]
    ax.set(xlabel=names[0], ylabel=names[1])
    # The map fills the axes, so a legend inside would hide part of the boundary.
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    return figure
