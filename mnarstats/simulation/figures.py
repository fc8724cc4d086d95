"""The study's box plots."""

import numpy as np
import pandas as pd

from mnarstats.support.figures import COLOURS, GREY, Figure, Panels, boxes, panels
from mnarstats.support.options import check_keywords, choice

_LABELS = {"s_rmse": "S-RMSE", "s_mae": "S-MAE", "mean_prediction": "Mean prediction"}
_LOSSES = {"l2": ("L2", COLOURS[5]), "l1": ("L1", COLOURS[4]), "huber": ("Huber", COLOURS[2])}


@check_keywords
def plot_study(study: pd.DataFrame, measure: str = "s_rmse", *, ax: Panels = None) -> Figure:
    """Draw box plots by method and loss, with settings in rows and mechanisms in columns.

    Parameters
    ----------
    study : DataFrame
        The result of `run_study`, or some of its rows.
    measure : {"s_rmse", "s_mae", "mean_prediction"}
        What to plot. Errors are on a log scale; the mean prediction gets a line at its target, 0.
    ax : Axes or array of Axes, optional
        Where to draw, one axes per panel.

    Returns
    -------
    Figure
        The figure drawn on. The number of failed fits stands under each method that had any.
    """
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    label = _LABELS[choice("measure", measure, list(_LABELS))]
    settings, mechanisms, methods, losses = (
        list(study[key].unique()) for key in ("setting", "mechanism", "method", "loss")
    )
    size = (len(mechanisms) * max(0.75 * len(methods) + 1, 4.5), 3.4 * len(settings))
    figure, axes = panels(ax, len(settings), len(mechanisms), figsize=size)
    positions, width = np.arange(len(methods)), 0.8 / len(losses)
    for (row, column), panel in np.ndenumerate(axes):
        here = study[
            (study["setting"] == settings[row]) & (study["mechanism"] == mechanisms[column])
        ]
        by_method = [here[here["method"] == method] for method in methods]
        handles = [
            boxes(
                panel,
                [rows.loc[rows["loss"] == loss, measure].dropna() for rows in by_method],
                positions + (number - (len(losses) - 1) / 2) * width,
                _LOSSES[loss][1],
                0.85 * width,
            )
            for number, loss in enumerate(losses)
        ]
        failures = [rows["failed"].sum() for rows in by_method]
        ticks = [m + (f"\n{k} failed" if k else "") for m, k in zip(methods, failures, strict=True)]
        panel.set_xticks(positions, ticks, fontsize=9)
        title = f"Setting {settings[row]}, {mechanisms[column]} (synthetic)"
        panel.set(title=title, xlabel="Method", ylabel=label, xlim=(-0.6, len(methods) - 0.4))
        if measure == "mean_prediction":
            panel.axhline(0, color=GREY, linestyle="--", linewidth=1)
        else:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7)))
            panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            panel.yaxis.set_minor_formatter(NullFormatter())
    names = [_LOSSES[loss][0] for loss in losses]
    if ax is None:
        figure.legend(handles, names, loc="outside upper center", ncols=len(losses), frameon=False)
    else:
        axes[0, 0].legend(handles, names)
    return figure
