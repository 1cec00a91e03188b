"""Plots. Each takes a table, so a study's CSV files are enough to redraw them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from hubsec.report.style import (
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    RED,
    legend_below,
    legend_beside,
    panels,
    styled,
)
from hubsec.support import Bools, Floats

_HOURS = "time since the start (h)"
_LETTERS_ACROSS = 80  # that fit side by side above a heat map


def _line(k: int) -> dict[str, Any]:
    turn, colour = divmod(k, len(COLOURS))  # a colour that comes again has other dashes
    return {"color": COLOURS[colour], "linestyle": DASHES[(k + turn) % len(DASHES)]}


def _edges(hours: Any) -> Floats:
    starts = np.asarray(hours, dtype=float)
    return np.append(starts, starts[-1] + (starts[1] - starts[0] if len(starts) > 1 else 1.0))


def _shade(
    axes: Any, time: Any, marks: Any, label: str, band: tuple[float, float] = (0, 1), **look: Any
) -> None:
    look = {"color": ORANGE, "alpha": 0.22, "linewidth": 0} | look
    held = np.asarray(marks) > 0
    # Each mark covers its own sample, up to the next.
    axes.fill_between(
        time,
        *band,
        held | np.roll(held, 1) & (np.arange(len(held)) > 0),
        transform=axes.get_xaxis_transform(),
        label=label,
        **look,
    )


@styled()
def supply(table: pd.DataFrame) -> Figure:
    """Each carrier's sources stacked above zero, and its uses other than demand below."""
    carriers = table.groupby(["carrier", "unit"], sort=False)
    figure, axes = panels(len(carriers))
    for panel, ((carrier, unit), rows) in zip(axes, carriers, strict=True):
        wide = rows.pivot_table("value", "hour", "series", sort=False)
        edges, (up, down) = _edges(wide.index), np.zeros((2, len(wide)))
        for k, (kind, values) in enumerate(wide.items()):
            base = np.where(values >= 0, up, down)
            label = str(kind).replace("_", " ")
            panel.stairs(
                base + values,
                edges,
                baseline=base,
                fill=True,
                label=label,
                color=COLOURS[k % len(COLOURS)],
            )
            up = up + np.maximum(values.to_numpy(), 0)
            down = down + np.minimum(values.to_numpy(), 0)
        if np.abs(up + down).max() > 1e-6:
            panel.stairs(
                up + down, edges, baseline=None, color="black", linewidth=1.2, label="demand"
            )
        panel.set(title=carrier, xlabel=_HOURS, ylabel=unit, xlim=edges[[0, -1]])
        legend_beside(panel)
    return figure


@styled()
def hourly_lines(table: pd.DataFrame, by: str, lines: str) -> Figure:
    """A panel for each value of `by`, with a line for each value of `lines`."""
    groups = table.groupby(by, sort=False)
    figure, axes = panels(len(groups), height=2.2)
    for panel, (title, rows) in zip(axes, groups, strict=True):
        for k, (name, line) in enumerate(rows.groupby(lines, sort=False)):
            panel.stairs(
                line["value"],
                _edges(line["hour"]),
                baseline=None,
                label=name,
                linewidth=1.4,
                **_line(k),
            )
        panel.set(
            title=title, xlabel=_HOURS, ylabel=rows["unit"].iloc[0] if "unit" in rows else "MW"
        )
        legend_beside(panel)
    return figure


@styled()
def readings(table: pd.DataFrame) -> Figure:
    """True, reported and restored readings of each falsified meter, with the alarms shaded."""
    meters = table.groupby(["meter", "unit"], sort=False)
    figure, axes = panels(len(meters), height=3.0)
    for panel, ((meter, unit), rows) in zip(axes, meters, strict=True):
        _shade(panel, rows["hour"], rows["alarm"], "alarm")
        panel.plot(rows["hour"], rows["reported"], color=RED, linewidth=0.7, label="reported")
        panel.plot(
            rows["hour"], rows["restored"], color=COLOURS[4], linewidth=2.2, label="restored"
        )
        panel.plot(rows["hour"], rows["true"], color="black", linewidth=0.7, label="true")
        panel.set(title=meter, xlabel=_HOURS, ylabel=unit)
    legend_below(figure, axes[0])
    return figure


@styled()
def bursts(table: pd.DataFrame) -> Figure:
    figure, (panel,) = panels(1)
    _shade(panel, table["time_s"], table["alarm"], "alarm")
    panel.plot(table["time_s"], table["reported"], color=RED, label="reported")
    panel.plot(
        table["time_s"], table["honest"], color="black", linewidth=0.8, label="without attack"
    )
    panel.set(title=table["meter"].iloc[0], xlabel="time (s)", ylabel=table["unit"].iloc[0])
    legend_beside(panel)
    return figure


@styled()
def bars(table: pd.DataFrame, value: str, across: str, label: str, by: str | None = None) -> Figure:
    """Horizontal bars of `value`, with its interval if it has one; a panel for each `by`."""
    groups = list(table.groupby(by, sort=False)) if by else [("", table)]
    columns = 2 if len(groups) == 4 else 3
    figure, axes = panels(len(groups), columns, 0.9 + 0.24 * table[across].nunique())
    for panel, (title, rows) in zip(axes, groups, strict=True):
        errors = None
        if f"{value}_low" in rows:
            errors = np.abs([rows[f"{value}_{end}"] - rows[value] for end in ("low", "high")])
        panel.barh(rows[across], rows[value], xerr=errors, color=BLUE, height=0.65)
        panel.set(title=title, xlabel=label)
        panel.invert_yaxis()
        panel.grid(axis="y", visible=False)
        if panel is not axes[0] and len(table[across]) == len(groups) * len(rows):
            panel.sharex(axes[0])
    axes[0].autoscale(axis="x")
    return figure


@styled()
def heat_map(table: pd.DataFrame, value: str, label: str) -> Figure:
    """Attacks by detectors, for a value from 0 to 1."""
    wide = table.pivot_table(value, ["attack", "strength"], "detector", sort=False)
    longest = max(len(str(name)) for name in wide.columns)
    crowded = longest * wide.shape[1] > _LETTERS_ACROSS
    figure, (panel,) = panels(1, height=1.0 + 0.22 * len(wide) + (0.08 * longest if crowded else 0))
    figure.colorbar(
        panel.imshow(wide, cmap="Blues", vmin=0, vmax=1, aspect="auto"), label=label, aspect=40
    )
    panel.set_xticks(range(wide.shape[1]), wide.columns)
    panel.set_yticks(range(len(wide)), [f"{attack}, {strength}" for attack, strength in wide.index])
    panel.xaxis.tick_top()
    if crowded:
        panel.set_xticklabels(wide.columns, rotation=45, ha="left", rotation_mode="anchor")
    panel.grid(False)
    for (row, column), figure_value in np.ndenumerate(wide.to_numpy()):
        colour = "white" if figure_value > 0.6 else "black"
        panel.text(
            column, row, f"{figure_value:.2f}", ha="center", va="center", color=colour, size=8
        )
    return figure


@styled()
def curves(
    table: pd.DataFrame, x: tuple[str, str], y: tuple[str, str], *, log_x: bool = False
) -> Figure:
    """A line for each detector and a panel for each strength. `x` and `y` are (column, label)."""
    strengths = table.groupby("strength", sort=False)
    figure, axes = panels(len(strengths), 3, 3.2)
    for panel, (strength, rows) in zip(axes, strengths, strict=True):
        for k, (detector, line) in enumerate(rows.groupby("detector", sort=False)):
            line = line[line[x[0]] > 0].sort_values(x[0]) if log_x else line
            panel.plot(
                line[x[0]], line[y[0]], label=detector, marker="." if log_x else None, **_line(k)
            )
            if f"{y[0]}_low" in line:
                panel.fill_between(
                    line[x[0]],
                    line[f"{y[0]}_low"],
                    line[f"{y[0]}_high"],
                    color=_line(k)["color"],
                    alpha=0.12,
                    linewidth=0,
                )
        if log_x and (rows[x[0]] > 0).any():
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter("")
        panel.set(title=f"{rows['attack'].iloc[0]}, {strength}", xlabel=x[1], ylabel=y[1])
    legend_below(figure, axes[0])
    return figure


@styled()
def success_by_cost(table: pd.DataFrame) -> Figure:
    """A point for each defence, and a panel for each attack and strength."""
    groups = table.groupby(["attack", "strength"], sort=False)
    figure, axes = panels(len(groups), 3, 2.8)
    for panel, ((attack, strength), rows) in zip(axes, groups, strict=True):
        for k, (name, points) in enumerate(rows.groupby("defence", sort=False)):
            look = {"color": COLOURS[k % len(COLOURS)], "marker": "osD^v<>P"[k % 8], "alpha": 0.85}
            panel.plot(
                points["added_cost_percent"], points["attack_success"], ls="", label=name, **look
            )
        panel.set(title=f"{attack}, {strength}", xlabel="added cost (%)", ylim=(-0.05, 1.05))
    axes[0].set_ylabel("attack success")
    legend_below(figure, axes[0])
    return figure


@styled()
def timeline(
    time: pd.DatetimeIndex, score: Floats, alarm: Bools, threshold: float, labels: Floats | None
) -> Figure:
    """Scores over time. Each point is the highest of its rows, so no peak is lost."""
    starts = np.arange(0, len(time), max(len(time) // 3000, 1))
    when, peaks = time[starts].tz_localize(None), np.maximum.reduceat(score, starts)
    figure, (panel,) = panels(1, height=3.2)
    _shade(panel, when, np.maximum.reduceat(alarm, starts), "alarm", alpha=0.4)
    if labels is not None:
        _shade(
            panel,
            when,
            np.maximum.reduceat(labels > 0, starts),
            "labelled attack",
            (0, 0.04),
            color=GREEN,
            alpha=1,
        )
    panel.plot(when, peaks, color=BLUE, linewidth=0.6, label="score")
    panel.axhline(threshold, color=GREY, linestyle="--", label="threshold")
    if peaks.min() >= 0 and peaks.max() > 20 * threshold > 0:
        panel.set_yscale("symlog", linthresh=threshold / 10)
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylim(0, 1.5 * peaks.max())
    panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    panel.set(
        xlabel=f"time ({time.tz})" if time.tz else "time",
        ylabel="score (higher is more suspicious)",
    )
    legend_below(figure, panel)
    return figure
