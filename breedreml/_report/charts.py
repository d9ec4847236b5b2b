"""Small charts as inline SVG. Importing a plotting library would take longer than a small run does.

The marks stretch to any width, but the text keeps its size. So the ticks are chosen to fit the narrowest screen.
"""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any, Literal, NamedTuple

import numpy as np
from markupsafe import Markup

from breedreml._report.lettering import width_of
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a900", "#555555")
OUTSTANDING = 5  # the colour of points that should catch the eye
GUIDE = "#77828d"
SIDE = 1_000  # of the square that the marks are drawn in
FONT_SIZE, LABEL_GAP = 11, 8
NARROWEST, ROOMY = 270, 700  # pixels for a chart with its labels: on a phone, and for a wide chart on a large screen
MOST_TICKS = 6

Mark = Literal["line", "marked", "dots", "bars", "band", "guide", "zero"]  # "marked" is a line with dots


class Tick(NamedTuple):
    value: float
    label: str
    screen: str = ""  # "narrow" or "roomy", if it is shown only there


@frozen
class Series:
    kind: Mark
    x: Array
    y: Array
    label: str = ""
    colour: int = 0


def series(kind: Mark, x: Any, y: Any, label: str = "", colour: int = 0) -> Series:
    return Series(kind, np.asarray(x, float), np.asarray(y, float), label, colour)


def level_line(kind: Mark, x: Any, height: float) -> Series:
    """A horizontal line across the range of x."""
    return series(kind, [np.nanmin(x), np.nanmax(x)], [height, height])


def band(x: Any, lower: Any, upper: Any, label: str = "") -> Series:
    return series("band", [*x, *x[::-1]], [*lower, *upper[::-1]], label)


class _Axis:
    def __init__(self, values: Array) -> None:
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) + 1e-200 else min(abs(high) / 2, 1) or 1
        margin = max(margin, 1e-9 * abs(high))
        self.low, self.high = low - margin, high + margin
        self.is_whole = bool(len(values) and (values % 1 == 0).all())

    def share(self, values: Any) -> Any:
        return (values - self.low) / (self.high - self.low)

    def ticks(self, most: int = MOST_TICKS) -> list[Tick]:
        rough = (self.high - self.low) / most
        step = next(size for size in 10.0 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough)
        step = max(step, 1) if self.is_whole else step
        magnitude = math.floor(math.log10(max(abs(self.low), abs(self.high))))
        last_digit = math.floor(math.log10(step) + 1e-9)
        spec = f"z.{max(-last_digit, 0)}f" if -4 <= magnitude < 7 else f"z.{max(magnitude - last_digit + 1, 1)}g"
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [Tick(k * step, format(k * step, spec)) for k in multiples]

    def with_room(self, ticks: Sequence[Tick], pixels: float, screen: str = "") -> list[Tick]:
        """Those whose labels neither touch the one before nor leave the chart, if the axis is this long."""
        kept = []
        taken = -30.0
        for tick in ticks:
            middle, half = pixels * self.share(tick.value), width_of(tick.label, FONT_SIZE) / 2
            if middle - half >= taken + LABEL_GAP and middle + half <= pixels + 2 * LABEL_GAP:
                kept.append(tick._replace(screen=screen))
                taken = middle + half
        return kept

    def ticks_within(self, pixels: float) -> list[Tick]:
        """As many evenly spaced ones as fit."""
        for most in range(MOST_TICKS, 2, -1):
            ticks = self.ticks(most)
            if self.with_room(ticks, pixels) == ticks:
                return ticks
        return self.with_room(self.ticks(), pixels)


@frozen
class Chart:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    note: str = ""
    named_ticks: Sequence[Tick] = field(default_factory=list)  # a chart that has them takes the page's whole width

    @property
    def legend(self) -> list[tuple[str, str]]:
        return [(each.label, _colour(each)) for each in self.series if each.label]

    def _x_ticks(self, across: _Axis, margin: float) -> list[Tick]:
        if not self.named_ticks:
            return across.ticks_within(NARROWEST - margin)
        narrow = across.with_room(self.named_ticks, NARROWEST - margin, "narrow")
        return narrow + across.with_room(self.named_ticks, ROOMY - margin, "roomy")

    def svg(self) -> Markup:
        drawn = [_finite(each) for each in self.series]
        across = _Axis(np.concatenate([np.zeros(0), *(each.x for each in drawn)]))
        up = _Axis(np.concatenate([np.zeros(0), *(each.y for each in drawn)]))
        y_ticks = up.ticks()
        margin = max([22, *(width_of(tick.label, FONT_SIZE) for tick in y_ticks)]) + LABEL_GAP

        grid, labels = [], []
        for tick in y_ticks:
            down = 1 - up.share(tick.value)
            grid.append(f"M0 {SIDE * down:.0f}H{SIDE}")
            labels.append(Markup('<text class="y" x="-6" y="{:.1%}" dy="4">{}</text>').format(down, tick.label))
        for tick in self._x_ticks(across, margin):
            text = Markup('<text class="{}" x="{:.1%}" y="100%" dy="16">{}</text>')
            labels.append(text.format(tick.screen, across.share(tick.value), tick.label))
        marks = [_mark(each, SIDE * across.share(each.x), SIDE * (1 - up.share(each.y))) for each in drawn]
        return Markup(
            '<div class="plot" style="margin-left:{margin:.0f}px"><svg role="img" aria-label="{title}">'
            '<svg viewBox="0 0 {side} {side}" preserveAspectRatio="none"><path class="rule" d="{grid}"/>{marks}</svg>'
            "{labels}</svg></div>"
        ).format(
            margin=margin,
            title=self.title,
            side=SIDE,
            grid="".join(grid),
            marks=Markup().join(marks),
            labels=Markup().join(labels),
        )


def _finite(each: Series) -> Series:
    is_finite = np.isfinite(each.x) & np.isfinite(each.y)
    return Series(each.kind, each.x[is_finite], each.y[is_finite], each.label, each.colour)


def _colour(each: Series) -> str:
    colour = COLOURS[each.colour % len(COLOURS)]
    return f"{colour}26" if each.kind == "band" else colour  # a band is mostly transparent


def _mark(each: Series, x: Array, y: Array) -> Markup:
    """Bars are given as pairs of opposite corners."""
    if not len(x):
        return Markup()
    colour = _colour(each)
    if each.kind == "bars":
        corners = np.column_stack([x, y]).reshape(-1, 4)
        boxes = "".join(
            f"M{left:.0f} {foot:.0f}V{top:.0f}H{right:.0f}V{foot:.0f}" for left, foot, right, top in corners
        )
        return Markup(f'<path d="{boxes}" fill="{colour}"/>')
    points = [f"{a:.0f} {b:.0f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    line = "M" + "L".join(points)
    dots = "".join(f"M{point}h0" for point in points)
    size = 3.5 if len(x) > 40 and each.colour != OUTSTANDING else 6
    paths = {
        "line": f'<path d="{line}" fill="none" stroke="{colour}" stroke-width="2"/>',
        "guide": f'<path d="{line}" fill="none" stroke="{GUIDE}" stroke-dasharray="4 4"/>',
        "zero": f'<path d="{line}" fill="none" stroke="{GUIDE}"/>',
        "band": f'<path d="{line}Z" fill="{colour}"/>',
        "dots": f'<path d="{dots}" stroke="{colour}" stroke-width="{size}" stroke-linecap="round" opacity=".8"/>',
    }
    return Markup(paths["line"] + paths["dots"] if each.kind == "marked" else paths[each.kind])


def bars(middles: Array, heights: Array, width: float) -> Series:
    x = np.column_stack([middles - width / 2, middles + width / 2])
    y = np.column_stack([np.zeros(len(heights)), heights])
    return series("bars", x.ravel(), y.ravel())
