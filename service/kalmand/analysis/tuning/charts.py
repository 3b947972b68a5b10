"""Small charts as inline SVG, so that a report needs no plotting library and no other file."""

from dataclasses import dataclass, field
from html import escape

import numpy as np

from kalmand.estimation.parts import Floats

_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 260, 72, 22, 10, 40


def ticks(low: float, high: float) -> list[float]:
    """Round numbers, about five of them."""
    rough = (high - low) / 6
    power = 10 ** np.floor(np.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0).tolist()  # type: ignore[no-any-return]


def span(*series: Floats) -> tuple[float, float]:
    values = np.concatenate([np.ravel(each) for each in series])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = max(0.05 * (high - low), 1e-9 * abs(high)) or 1.0
    return low - margin, high + margin


@dataclass
class Chart:
    title: str
    x_label: str
    y_label: str
    x_span: tuple[float, float]
    y_span: tuple[float, float]
    width: int = 460
    marks: list[str] = field(default_factory=list)

    def equal_scales(self) -> None:
        """Widen one axis, so that a circle looks like one."""
        sides = np.array([self.width - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM])
        spans = np.array([self.x_span, self.y_span])
        halves = sides * np.max(np.ptp(spans, axis=1) / sides) / 2
        self.x_span, self.y_span = (
            (mid - half, mid + half) for mid, half in zip(spans.mean(axis=1), halves, strict=True)
        )

    def _x(self, x: Floats | float) -> Floats:
        return np.asarray(np.interp(x, self.x_span, (_LEFT, self.width - _RIGHT)))

    def _y(self, y: Floats | float) -> Floats:
        return np.asarray(np.interp(y, self.y_span, (_HEIGHT - _BOTTOM, _TOP)))

    def line(self, x: Floats, y: Floats, style: str) -> None:
        """NaN breaks it. A lone point shows as a dot."""
        words, is_drawing = [], False
        for a, b in zip(self._x(x).tolist(), self._y(y).tolist(), strict=True):
            if np.isfinite(a + b):
                words.append(f"L{a:.1f} {b:.1f}" if is_drawing else f"M{a:.1f} {b:.1f}h0")
            is_drawing = np.isfinite(a + b)
        self.marks.append(f'<path class="{style}" d="{"".join(words)}"/>')

    def stems(self, x: Floats, y: Floats, style: str) -> None:
        self.line(np.repeat(x, 3), np.column_stack([0 * y, y, y * np.nan]).ravel(), style)

    def band(self, x: Floats, low: Floats, high: Floats) -> None:
        outline = zip(self._x(np.r_[x, x[::-1]]), self._y(np.r_[low, high[::-1]]), strict=True)
        self.marks.append(f'<polygon class="band" points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in outline)}"/>')

    def html(self) -> str:
        right, bottom, parts = self.width - _RIGHT, _HEIGHT - _BOTTOM, []
        for value in ticks(*self.x_span):
            x = f"{self._x(value):.1f}"
            parts.append(
                f'<path class="grid" d="M{x} {_TOP}V{bottom}"/><text x="{x}" y="{bottom + 15}">{value:.7g}</text>'
            )
        for value in ticks(*self.y_span):
            y = f"{self._y(value):.1f}"
            parts.append(f'<path class="grid" d="M{_LEFT} {y}H{right}"/>')
            parts.append(f'<text class="end" x="{_LEFT - 5}" y="{y}" dy="4">{value:.7g}</text>')
        parts.append(f'<text x="{(_LEFT + right) / 2}" y="{_HEIGHT - 6}">{escape(self.x_label)}</text>')
        parts.append(f'<text transform="translate(12 {(_TOP + bottom) / 2}) rotate(-90)">{escape(self.y_label)}</text>')
        title = escape(self.title)
        return (
            f'<figure style="width:{self.width}px"><figcaption>{title}</figcaption>'
            f'<svg role="img" aria-label="{title}" viewBox="0 0 {self.width} {_HEIGHT}">'
            f"{''.join(parts + self.marks)}</svg></figure>"
        )
