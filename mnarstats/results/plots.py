"""Diagnostic plots of one fit."""

import numpy as np
import pandas as pd

from mnarstats.nuisance.identification import Findings
from mnarstats.pipeline import Corrected
from mnarstats.storage.record import Record
from mnarstats.support.figures import COLOURS, GREY, Axes, Figure, literal, single, style


def risk(record: Record, ax: Axes | None) -> Figure:
    """Plot the risk after each step, and the held-out risk if there is one."""
    figure, ax = single(ax)
    few = len(record.risk_path) < 30
    ax.plot(record.risk_path, marker="o" if few else None, label="training", **style(0))
    if record.cv_risk is not None:
        stop = len(record.risk_path) - 1
        ax.plot(record.cv_risk, label="cross-validated", **style(1))
        ax.axvline(stop, color=GREY, linestyle=":", label=f"stopped at {stop}")
        ax.legend()
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Iteration", ylabel=literal(f"Adjusted risk ({record.loss})"))
    return figure


def weights(fit: Corrected, response: str, ax: Axes | None) -> Figure:
    """Plot each respondent's weight against its response."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    y, values = (each[fit.responses.observed] for each in (fit.responses.y, fit.inverse_propensity))
    figure, ax = single(ax)
    ax.scatter(y, values, s=14, alpha=0.6, linewidths=0, color=COLOURS[0], rasterized=len(y) > 5000)
    if values.max() > 20:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(
        xlabel=literal(response),
        ylabel="Weight, 1 / propensity",
        title=f"Effective sample size {fit.effective_size:,.0f} of {len(y):,} respondents",
    )
    return figure


def identification(
    report: Findings, name: str, alpha: float, critical: float, ax: Axes | None
) -> Figure:
    """Plot the signed score statistic between its critical values."""
    figure, ax = single(ax)
    grid = report.grid
    ax.plot(grid, report.statistics, label="score statistic", **style(0))
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.axhline(critical, color=GREY, linestyle="--", linewidth=1, label="critical values")
    ax.axhline(-critical, color=GREY, linestyle="--", linewidth=1)
    for number, piece in enumerate(report.conf_set):
        label = None if number else f"{100 * (1 - alpha):g}% confidence set"
        low, high = np.clip(piece, grid.min(), grid.max())
        ax.axvspan(low, high, color=COLOURS[5], alpha=0.25, linewidth=0, label=label)
    if report.roots:
        ax.plot(report.roots, np.zeros(len(report.roots)), "o", color=COLOURS[1], label="root")
    ax.set(
        xlabel=literal(f"Coefficient of {name}"),
        ylabel="Score statistic",
        title=f"Identification: {report.status}",
        xlim=(grid.min(), grid.max()),
    )
    ax.legend()
    return figure


def sensitivity(
    frame: pd.DataFrame, response: str, name: str, alpha: float, ax: Axes | None
) -> Figure:
    """Plot the mean against the assumed coefficient."""
    figure, ax = single(ax)
    frame = frame.sort_values("gamma_y")
    ax.plot(frame["gamma_y"], frame["mean"], marker=".", label="mean", **style(0))
    ax.fill_between(
        frame["gamma_y"],
        frame["mean_ci_lower"],
        frame["mean_ci_upper"],
        color=COLOURS[0],
        alpha=0.2,
        linewidth=0,
        label=f"{100 * (1 - alpha):g}% interval",
    )
    ax.axvline(0, color=GREY, linestyle=":", label="missing at random")
    ax.set(
        xlabel=literal(f"Assumed coefficient of {name} (gamma_y)"),
        ylabel=literal(f"Mean of {response}"),
    )
    ax.legend()
    return figure
