"""A tuning as lines of text, and as one self-contained HTML page."""

from html import escape

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from kalmand.analysis.tuning.charts import Chart, span
from kalmand.analysis.tuning.residuals import LAGS, Whiteness
from kalmand.analysis.tuning.sample import run_plan, self_tuning_plan
from kalmand.analysis.tuning.tuning import Tuning

__all__ = ["page", "summary"]

_MOST_TRACKS, _MOST_POINTS, _MOST_BLOCKS, _SHORTEST_BLOCK = 12, 3000, 200, 10
_EARTH_RADIUS = 6371.0  # km
_METHOD_NAMES = {"likelihood": "maximum likelihood", "whitening": "Mehra's whitening"}
_STYLE = """
:root{color-scheme:light dark;--ink:#1c2530;--paper:#fff;--faint:#e3e7ec;--blue:#1f6fc4;--orange:#d9600a}
@media(prefers-color-scheme:dark){:root{--ink:#e2e8ef;--paper:#14191f;--faint:#2b343e;--blue:#6db1f7;--orange:#ffa14f}}
body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);background:var(--paper);max-width:950px;margin:2em auto;
padding:0 1em;overflow-wrap:anywhere}h2{margin-top:1.8em}table{border-collapse:collapse;margin:1em 0}
th,td{padding:.25em .8em;border-bottom:1px solid var(--faint);text-align:right;font-variant-numeric:tabular-nums}
th:first-child,td:first-child{text-align:left}.caution{border-left:4px solid var(--orange);padding-left:.8em}
figure{display:inline-block;margin:.5em 10px .5em 0;max-width:100%}figcaption{font-weight:600}
text{font-size:11px;fill:var(--ink);text-anchor:middle}.end{text-anchor:end}.band{fill:var(--blue);opacity:.18}
path{fill:none;stroke-linecap:round;stroke-linejoin:round}.grid{stroke:var(--faint)}
.data{stroke:var(--blue);stroke-width:1.5}.stem{stroke:var(--blue);stroke-width:3}
.marked{stroke:var(--orange);stroke-width:3}
"""


def _headline(tuning: Tuning) -> str:
    sample = tuning.sample
    return (
        f"Profile {tuning.subject.profile}, by {_METHOD_NAMES[tuning.method]} on {np.sum(~sample.wild):,} measurements "
        f"of {len(set(sample.tracks)):,} track(s), leaving out {np.sum(sample.wild):,} wild point(s)"
    )


def _tables(tuning: Tuning) -> list[list[list[str]]]:
    estimates = [["unknown", "estimate", "standard error"]]
    estimates += [[name, f"{value:.6g}", f"{error:.2g}"] for name, (value, error) in tuning.estimates.items()]
    checks = [["residuals", "mean NIS a component", "outside the 95% band", "whiteness p"]]
    for name, found in (("before", tuning.before), ("after", tuning.after)):
        checks.append([name, f"{found.mean_nis:.3g}", f"{found.outside_fraction:.0%}", f"{found.p_value:.2g}"])
    windows = [["window ending at t", *tuning.estimates]]
    for t, fit in tuning.windows:
        windows.append([f"{t:.14g}", *(f"{a:.4g} ± {b:.2g}" for a, b in zip(fit.values, fit.errors, strict=True))])
    ratios = [
        ["against 0", "likelihood ratio"],
        *([f"{name} = 0", f"{each:.3g}"] for name, each in tuning.against_zero.items()),
    ]
    return [table for table in (windows, estimates, ratios, checks) if len(table) > 1]


def summary(tuning: Tuning) -> list[str]:
    lines = [_headline(tuning)]
    for rows in _tables(tuning):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += [
            "",
            *("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:], strict=True)]) for row in rows),
        ]
    return lines + [line for caution in tuning.cautions for line in ("", f"Caution: {caution}.")]


def page(tuning: Tuning, source: str) -> str:
    title = escape(f"Tuning of {source}")
    height = span(
        *(
            sign * each
            for found in (tuning.before, tuning.after)
            for each in (found.autocorrelation, found.band)
            for sign in (1, -1)
        )
    )
    body = [
        f"<h1>{title}</h1><p>{escape(_headline(tuning))}.</p>",
        *(f'<p class="caution">Caution: {escape(caution)}.</p>' for caution in tuning.cautions),
        *map(_html_table, _tables(tuning)),
        "<h2>Residual autocorrelation</h2><p>White residuals keep 95% of the lags inside the shaded band.</p>",
        _autocorrelation_chart("Before", tuning.before, height),
        _autocorrelation_chart("After", tuning.after, height),
        "<h2>NIS</h2><p>After tuning. A filter that knows its error keeps 95% of the blocks inside the band.</p>",
        _nis_chart(tuning),
        "<h2>Ambiguity</h2><p>The log likelihood along each unknown, with the others at their estimates. The line "
        "is its mean over recordings, if the fit is the truth; the orange dots are this recording's. One sharp peak "
        "means a sure estimate. A second peak is another answer that a fit may find.</p>",
        *(_ambiguity_chart(tuning, name) for name in tuning.estimates),
        f"<h2>Tracks</h2><p>The longest, up to {_MOST_TRACKS}. Maneuvers are thick and orange.</p>",
        *_track_charts(tuning),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n" + "\n".join(body) + "\n</body></html>\n"
    )


def _html_table(rows: list[list[str]]) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _autocorrelation_chart(title: str, found: Whiteness, height: tuple[float, float]) -> str:
    chart = Chart(title, "lag", "autocorrelation", (0, LAGS + 1), height)
    lags = np.arange(1.0, len(found.band) + 1)
    chart.band(lags, -found.band, found.band)
    chart.stems(lags, found.autocorrelation, "stem")
    chart.stems(lags, np.where(np.abs(found.autocorrelation) > found.band, found.autocorrelation, np.nan), "marked")
    return chart.html()


def _nis_chart(tuning: Tuning) -> str:
    t, whitened = tuning.sample.batch.t, tuning.residuals.whitened
    rows = np.flatnonzero(np.isfinite(whitened).any(axis=1))
    rows = rows[np.argsort(t[rows], kind="stable")]
    blocks = np.array_split(rows, min(max(len(rows) // _SHORTEST_BLOCK, 1), _MOST_BLOCKS))
    x = np.array([t[block].mean() for block in blocks]) - t.min()
    freedom = np.array([np.isfinite(whitened[block]).sum() for block in blocks])
    nis = np.array([np.nansum(whitened[block] ** 2) for block in blocks]) / freedom
    low, high = chdtri(freedom, 0.975) / freedom, chdtri(freedom, 0.025) / freedom
    title = f"Mean over blocks of {len(blocks[-1])} measurements"
    chart = Chart(title, "seconds from the start", "NIS a component", span(x), span(0 * low, high, nis), width=930)
    chart.band(x, low, high)
    chart.line(x, nis, "data")
    return chart.html()


def _ambiguity_chart(tuning: Tuning, name: str) -> str:
    found = tuning.ambiguity(name)
    chart = Chart(name, name, "log likelihood", span(found.values), span(found.expected, found.observed))
    chart.line(found.values, found.expected, "data")
    chart.line(np.repeat(found.values, 2), np.column_stack([found.observed, found.observed * np.nan]).ravel(), "marked")
    return chart.html()


def _track_charts(tuning: Tuning) -> list[str]:
    plan, sample = self_tuning_plan(tuning.subject, []), tuning.sample
    if not plan.filter.signals_maneuvers:
        plan = tuning.subject.plan(filter="maneuver")
    verdicts = run_plan(plan, sample.batch)[2]
    names, owners, counts = np.unique(np.array(sample.tracks, object), return_inverse=True, return_counts=True)
    charts = []
    for index in np.argsort(-counts, kind="stable")[:_MOST_TRACKS]:
        rows: NDArray[np.intp] = np.flatnonzero(owners == index)[:: -(-counts[index] // _MOST_POINTS)]
        state, labels = verdicts.state[rows], plan.names[:2]
        if plan.geodetic:
            north = np.radians(state[:, 0] - state[0, 0])
            east = np.radians(np.unwrap(state[:, 1] - state[0, 1], period=360)) * np.cos(np.radians(state[0, 0]))
            x, y, labels = _EARTH_RADIUS * east, _EARTH_RADIUS * north, ("km east of the start", "km north")
        elif plan.axes > 1:
            x, y = state[:, 0], state[:, 1]
        else:
            x, y, labels = sample.batch.t[rows] - sample.batch.t.min(), state[:, 0], ("seconds", plan.names[0])
        chart = Chart(str(names[index])[:60], labels[0], labels[1], span(x), span(y))
        if plan.axes > 1:
            chart.equal_scales()
        breaks = np.flatnonzero(np.diff(sample.stretch[rows])) + 1
        for style, shown in (("data", y), ("marked", np.where(verdicts.maneuver[rows], y, np.nan))):
            chart.line(np.insert(x, breaks, np.nan), np.insert(shown, breaks, np.nan), style)
        charts.append(chart.html())
    return charts
