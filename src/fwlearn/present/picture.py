"""One fit's picture: curves, forest plots, surfaces, and the panels of a learned basis."""

from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

from fwlearn.core.arrays import Array
from fwlearn.core.text import cell
from fwlearn.errors import DataError
from fwlearn.present.canvas import COLORS, GREY, literal, wrapped
from fwlearn.present.scales import (
    colour_scale,
    date_ticks,
    percent_ticks,
    ratio_ticks,
    readable_range,
)
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.view import BoundsView, RankingView, View
from fwlearn.tables.axis import Axis

SHARED_CURVES = 4  # more groups than this get a panel each
MOST_PANELS = 36
LIMITS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
CUT = "fwlearn cut"
DRAWN: WeakKeyDictionary[Axes, Array] = WeakKeyDictionary()  # the estimates and bands on each
ESTIMATE = "fwlearn estimate"  # marks our artists, so that a later fit can count them


class Layer(NamedTuple):
    """Limits, as the columns `prefix`lower and `prefix`upper, and how to draw and name them."""

    prefix: str
    alpha: float
    width: float
    key: str


class Picture:
    def __init__(self, view: View | BoundsView, label: str, target: Any, together: int = 1) -> None:
        self.level, self.label, self.target = view.level, label, target
        self.ranking = view.ranking if isinstance(view, View) else None
        self.result = view.result
        self.table = self._scaled(view.table.copy())
        self.columns = dict(zip(self.table.columns[:-6], self.result.axes, strict=False))
        self.few_values = self.result.few_values and len(self.table) == len(
            self.result.support.grid
        )
        self.spikes, self.together, self.size = self.result.curve.spikes(), together, (0.0, 0.0)
        self.groups = [name for name, axis in self.columns.items() if axis.levels]
        self.numbers = [name for name, axis in self.columns.items() if not axis.levels]

    @property
    def fits_one_panel(self) -> bool:
        return not self.ranking and (not self.numbers or len(self.columns) == 1)

    def _title(self, name: str) -> str:
        return self.result.title(self.columns[name].name)

    def _resize(self, width: float, height: float) -> None:
        self.size = width, height
        if isinstance(self.target, Figure):
            self.target.set_size_inches(width, height)

    def _scaled(self, table: pd.DataFrame) -> pd.DataFrame:
        """With gaps where there is no information, and ratios as ratios."""
        table.loc[np.isinf(table["std_error"]), LIMITS] = np.nan
        table = table.replace([np.inf, -np.inf], np.nan)
        if self.result.wording.ratio:
            table[LIMITS] = np.exp(table[LIMITS].clip(-50, 50))
        return table

    def draw(self) -> Axes:
        if self.ranking:
            return self._learned(self.ranking)
        if not self.numbers:
            (ax,) = self._panels(1, height=1.5 + 0.32 * len(self.table))
            return self._forest(ax, [name for name, _ in self._split(self.groups)])
        if len(self.numbers) == 1:
            return self._curves()
        return self._surfaces() if len(self.numbers) <= 3 else self._slices()

    def _split(self, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
        if not names:
            return [("", self.table)]
        return [
            (
                ", ".join(f"{self._title(n)} = {cell(v)}" for n, v in zip(names, key, strict=True)),
                own,
            )
            for key, own in self.table.groupby(names, sort=False)
        ]

    def _panels(self, count: int, height: float = 4.2, share: bool = True) -> list[Axes]:
        if count > (1 if isinstance(self.target, Axes) else MOST_PANELS):
            raise DataError(
                f"This fit needs {count} panels: plot() draws up to {MOST_PANELS} if it is given "
                "no Axes. Otherwise draw what you need from table()."
            )
        if isinstance(self.target, Axes):
            return [self.target]
        across = 2 if count == 4 else min(count, 3)
        down = -(-count // across)
        self._resize(*((6.4, height) if count == 1 else (3.2 * across + 0.6, 3 * down + 0.3)))
        first = self.target.add_subplot(down, across, 1)
        shared = first if share else None
        return [
            first,
            *(self.target.add_subplot(down, across, k + 1, sharey=shared) for k in range(1, count)),
        ]

    def _value_axis(self, ax: Axes, direction: str) -> None:
        wording, axis = self.result.wording, ax.xaxis if direction == "x" else ax.yaxis
        label = wrapped(wording.axis, 48 if direction == "x" or self.size[0] <= 6.4 else 30)
        if _drawn(ax) > 1 and axis.get_label_text() not in (
            "",
            label,
        ):  # another fit, of another quantity
            if (axis.get_scale() == "log") != wording.ratio:
                raise DataError("A ratio and a difference cannot share one Axes.")
            label = "Ratio" if wording.ratio else "Estimate"
        axis.set_label_text(label)
        if wording.ratio:
            ax.set(**{f"{direction}scale": "log"})
            ratio_ticks(axis)
        if wording.reference is not None:
            line = ax.axvline if direction == "x" else ax.axhline
            line(
                1 if wording.ratio else wording.reference,
                color=GREY,
                linewidth=0.8,
                linestyle="--",
                zorder=1,
            )
        ax.spines[["top", "right"]].set_visible(False)

    def _legend(self, ax: Axes) -> None:
        """Named curves if there are any, and what the two widths of interval mean."""
        named = [a for a in ax.lines if a.get_gid() == ESTIMATE and str(a.get_label()).strip()]
        keys = [a for a in ax.collections if a.get_gid() == ESTIMATE][: len(self._layers())]
        handles = [*named, *keys[::-1]]
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.2,
        }
        if ax.get_title():
            place = {"loc": "best"}
        legend: Legend = ax.legend(
            handles, [str(h.get_label()).strip() for h in handles], frameon=False, fontsize="small",
            ncols=1 if ax.get_title() else 2, **place,
        )  # fmt: skip
        for handle, key in zip(legend.legend_handles[len(named) :], keys[::-1], strict=True):
            if named and handle is not None:
                handle.set(color=GREY, alpha=key.get_alpha())

    def _layers(self) -> list[Layer]:
        """From the outermost in."""
        level = f"{100 * self.level:g}%"
        return [
            Layer("band_", 0.12, 1, f"{level} joint band"),
            Layer("", 0.24, 3, f"{level} interval"),
        ]

    def _curve(self, ax: Axes, x: Any, table: pd.DataFrame, label: str) -> None:
        color = COLORS[_drawn(ax) % len(COLORS)]
        spike = (
            np.isin(x, self.spikes) if np.asarray(x).dtype.kind == "f" else np.zeros(len(x), bool)
        )
        spike |= self.few_values
        if spike.any():
            # Spikes of several curves stand side by side.
            aside = offset_copy(ax.transData, ax.figure.figure, x=5 * _drawn(ax), units="points")
            style: dict[str, Any] = {"color": color, "clip_on": False, "transform": aside}
            own, table = table[spike], table.mask(pd.Series(spike, table.index), axis=0)
            for prefix, _, width, key in self._layers():
                limits = own[f"{prefix}lower"], own[f"{prefix}upper"]
                named: Any = {"label": key, "gid": ESTIMATE} if self.few_values else {}
                ax.vlines(x[spike], *limits, linewidth=width, **style | named)
            ax.plot(x[spike], own["estimate"], "o", **style)
            ax.update_datalim(
                [
                    (v, end)
                    for v, *ends in zip(x[spike], own["band_lower"], own["band_upper"], strict=True)
                    for end in ends
                    if np.isfinite(end)
                ]
            )
        for prefix, alpha, _, key in self._layers():
            limits = table[f"{prefix}lower"], table[f"{prefix}upper"]
            ax.fill_between(
                x, *limits, color=color, alpha=alpha, linewidth=0, label=key, gid=ESTIMATE
            )
        ax.plot(
            x, table["estimate"], color=color, linewidth=2, label=" " + literal(label), gid=ESTIMATE
        )

    def _curves(self) -> Axes:
        (name,), groups = self.numbers, self._split(self.groups)
        apart = len(groups) > SHARED_CURVES and not isinstance(self.target, Axes)
        panels = self._panels(len(groups) if apart else 1)
        for k, (title, own) in enumerate(groups):
            ax = panels[k if apart else 0]
            if apart:
                ax.set_title(wrapped(title, 34), fontsize="medium")
            elif not _drawn(ax):
                self._support(ax, self.columns[name])
            label = ", ".join(text for text in (self.label, "" if apart else title) if text)
            self._curve(ax, own[name], own, label)
            if apart or len(groups) == 1:
                _mark_gaps(ax, own[name], own["estimate"].isna().to_numpy())
        for ax in panels:
            self._value_axis(ax, "y")
            ax.set_xlabel(wrapped(self._title(name)))
            ax.margins(x=0.08 * self.few_values, y=0.14)
            if self.columns[name].kind == "date":
                date_ticks(ax.xaxis)
        self._keep_readable(panels[0], "y")
        self._legend(panels[0])
        return panels[0]

    def _keep_readable(self, ax: Axes, direction: str) -> None:
        """Let the widest bands of everything drawn here run off the axis, and say so."""
        ratio = self.result.wording.ratio
        own = self.table[["estimate", "band_lower", "band_upper"]].to_numpy().T
        DRAWN[ax] = np.hstack([DRAWN.get(ax, np.empty((3, 0))), np.log(own) if ratio else own])
        shown = readable_range(*DRAWN[ax])
        for text in [text for text in ax.texts if text.get_gid() == CUT]:
            text.remove()
            ax.autoscale(axis=cast(Any, direction))
        if shown is None:
            return
        reference = self.result.wording.reference
        low, high = (
            shown if reference is None else (min(shown[0], reference), max(shown[1], reference))
        )
        limits = np.array([low, high]) + (high - low) * np.array([-0.14, 0.08])
        ax.set(**{f"{direction}lim": np.exp(limits) if ratio else limits})
        ax.text(
            1, 1, "The widest bands run off the axis", transform=ax.transAxes, gid=CUT, ha="right",
            va="top", color=GREY, fontsize="x-small",
        )  # fmt: skip

    def _support(self, ax: Axes, axis: Axis) -> None:
        """A histogram along the bottom edge."""
        j, support = self.result.axes.index(axis), self.result.support
        heights = 0.08 * support.counts[j] / (support.counts[j].max() or 1)
        edges = np.clip(support.edges[j], support.grid[:, j].min(), support.grid[:, j].max())
        ax.fill_between(
            axis.display(edges), np.r_[heights, 0], step="post", color="#c8c8c8", linewidth=0,
            transform=ax.get_xaxis_transform(), zorder=0,
        )  # fmt: skip

    def _forest(self, ax: Axes, names: list[str]) -> Axes:
        """Rows are matched by name, so that several fits line up."""
        drawn, table, step = _drawn(ax), self.table, min(0.2, 0.7 / self.together)
        names = [wrapped(name or self.result.wording.average, 40) for name in names]
        rows = [tick.get_text() for tick in ax.get_yticklabels()] if drawn else []
        rows += [name for name in names if name not in rows]
        y = np.array([rows.index(n) for n in names]) + step * drawn
        color = COLORS[drawn % len(COLORS)]
        for prefix, _, width, key in self._layers():
            limits = table[f"{prefix}lower"], table[f"{prefix}upper"]
            ax.hlines(y, *limits, color=color, linewidth=width, label=key, gid=ESTIMATE)
        ax.plot(
            table["estimate"], y, "o", color=color, label=" " + literal(self.label), gid=ESTIMATE
        )
        for row in y[table["estimate"].isna()]:
            place: dict[str, Any] = {
                "transform": ax.get_yaxis_transform(),
                "va": "center",
                "fontsize": "small",
            }
            ax.text(0.02, row, NO_INFORMATION, color=GREY, style="italic", **place)
        ax.set_yticks(range(len(rows)), rows)
        ax.set_ylim(len(rows) - 0.4 + step * drawn, -0.6)
        self._value_axis(ax, "x")
        self._keep_readable(ax, "x")
        self._legend(ax)
        return ax

    def _surfaces(self) -> Axes:
        across, up, *others = self.numbers
        facets, wording = self._split([*self.groups, *others]), self.result.wording
        panels = self._panels(len(facets), height=4.8)
        values = np.log(self.table["estimate"]) if wording.ratio else self.table["estimate"]
        signed = wording.reference is not None
        norm, colours = colour_scale(values.to_numpy(), signed)
        for ax, (title, own) in zip(panels, facets, strict=True):
            grid = values[own.index].groupby([own[up], own[across]]).first().unstack()
            mesh = ax.pcolormesh(
                grid.columns, grid.index, grid, norm=norm, cmap=colours,
                shading="nearest", rasterized=True,
            )  # fmt: skip
            ax.set_facecolor("#bbbbbb")  # shows where there is no information
            clear = own[(own["band_lower"] > wording.ratio) | (own["band_upper"] < wording.ratio)]
            if signed:
                ax.scatter(
                    clear[across], clear[up], s=9, color="black", edgecolor="white", linewidth=0.4
                )
            for name, axis in ((across, ax.xaxis), (up, ax.yaxis)):
                axis.set_label_text(wrapped(self._title(name), 36))
                if self.columns[name].kind == "date":
                    date_ticks(axis)
            ax.set_title(wrapped(title, 34), fontsize="medium")
        figure = panels[0].figure
        shown = ticker.FuncFormatter(lambda v, _: f"{np.exp(v):.2g}") if wording.ratio else None
        figure.colorbar(mesh, ax=panels, label=wrapped(wording.axis, 40), format=shown)
        if signed:
            note = f"Dots: the {self._layers()[0].key} excludes no effect"
            if len(panels) == 1:
                panels[0].set_title(note, fontsize="small", loc="left")
            else:
                figure.suptitle(note, fontsize="small")
        return panels[0]

    def _slices(self) -> Axes:
        """An additive fit in many numbers: each in turn, with the others at their medians."""
        panels = self._panels(len(self.numbers))
        for title, own in self._split(self.groups):
            for ax, name, rows in zip(
                panels, self.numbers, np.split(np.arange(len(own)), len(panels)), strict=True
            ):
                self._curve(ax, own[name].iloc[rows], own.iloc[rows], title)
                ax.set_xlabel(wrapped(self._title(name), 36))
        for ax in panels:
            self._value_axis(ax, "y")
        self._legend(panels[0])
        return panels[0]

    def _learned(self, ranking: RankingView) -> Axes:
        names = [f"Fifth {k}" for k in self.table["group"]]
        names[0], names[-1] = "Lowest predicted fifth", "Highest predicted fifth"
        if isinstance(self.target, Axes):
            return self._forest(self.target, names)
        self._resize(7.2, 6)
        panels = self.target.subplot_mosaic([["groups", "groups"], ["targeting", "columns"]])
        gains, ax = ranking.targeting, panels["targeting"]
        self._curve(ax, gains["share"], gains, "")
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        percent_ticks(ax.xaxis)
        ax.set(
            xlabel="Top share, by prediction",
            ylabel="Gain over the average" + " (log)" * self.result.wording.ratio,
        )
        shares = ranking.importance[:8][::-1]
        panels["columns"].barh(
            [wrapped(self.result.title(name), 24) for name in shares.index], shares, color=COLORS[0]
        )
        percent_ticks(panels["columns"].xaxis)
        panels["columns"].set(xlabel="Importance", xlim=(0, None))
        for ax in panels.values():
            ax.spines[["top", "right"]].set_visible(False)
        return self._forest(panels["groups"], names)


def _mark_gaps(ax: Axes, x: pd.Series, gaps: Array) -> None:
    for start, stop in np.flatnonzero(np.diff(np.r_[0, gaps, 0])).reshape(-1, 2):
        ends = x.iloc[max(start - 1, 0)], x.iloc[min(stop, len(x) - 1)]
        ax.axvspan(*ends, color="#f2f2f2", linewidth=0, zorder=-1)
        ax.text(
            ends[0] + (ends[1] - ends[0]) / 2, 0.75, NO_INFORMATION, color=GREY, style="italic",
            fontsize="small", rotation=90, ha="center", va="center",
            transform=ax.get_xaxis_transform(),
        )  # fmt: skip


def _drawn(ax: Axes) -> int:
    return sum(line.get_gid() == ESTIMATE for line in ax.lines)
