"""The path as a figure that can be turned with the mouse, if plotly is installed."""

from collections.abc import Sequence
from html import escape
from importlib.util import find_spec

import numpy as np

from extremal.models.core.arrays import Array
from extremal.report.drawing import GREY, titled
from extremal.report.landmarks import Landmark
from extremal.report.scene import Scene
from extremal.results.sampling import BURNING

_MOST_POINTS = 20_000
_OFFLINE = {"displaylogo": False, "showSendToCloud": False}


def turnable_html(scene: Scene, landmarks: Sequence[Landmark]) -> str:
    """With plotly's own script in it, so that it needs no network. Empty if there is no plotly."""
    if find_spec("plotly") is None:
        return ""
    from plotly.graph_objects import Figure, Scatter3d

    sample, rows = scene.sample, slice(None, None, 1 + len(scene.sample.time) // _MOST_POINTS)
    unit, size = scene.unit("m", sample.position)
    points, burning = sample.position[rows] / size, np.abs(sample.throttle[rows, None]) > BURNING
    times = [f"{time:.5g} {scene.time_unit[0]}" for time in scene.clock(sample.time[rows])]

    def drawn(name: str, places: Array, **look: object) -> Scatter3d:
        # plotly reads its labels as markup.
        return Scatter3d(
            x=places[:, 0], y=places[:, 1], z=places[:, 2], name=escape(name, quote=False), **look
        )

    traces = [
        drawn(name, np.where(burning == on, points, np.nan), mode="lines", line=line, text=times)
        for name, on, line in (
            ("thrust", True, {"color": "black", "width": 6}),
            ("coasting", False, {"color": GREY, "width": 4}),
        )
        if np.any(burning == on)
    ]
    for name, places, colour, is_curve in landmarks:
        look = (
            {"line": {"color": colour, "width": 2}} if is_curve else {"marker": {"color": colour, "size": 4}}
        )
        traces.append(drawn(name, places / size, mode="lines" if is_curve else "markers", **look))
    every = np.vstack([points, *(landmark.points / size for landmark in landmarks)])
    low, high = np.nanmin(every, axis=0), np.nanmax(every, axis=0)
    sides = 1.05 * np.maximum(high - low, 0.3 * np.max(high - low))
    space: dict[str, object] = {"aspectratio": dict(zip("xyz", 1.3 * sides / sides.max(), strict=True))}
    for name, middle, side in zip("xyz", (low + high) / 2, sides, strict=True):
        space[f"{name}axis"] = {"title": titled(name, unit), "range": [middle - side / 2, middle + side / 2]}
    layout = {"scene": space, "template": "plotly_white", "height": 620, "margin": dict.fromkeys("lrtb", 0)}
    page = Figure(traces, layout | {"legend": {"y": 0.9}}).to_html(
        full_html=False, include_plotlyjs=True, div_id="turnable-path", config=_OFFLINE
    )
    return str(page)
