"""The processes of the speed benchmark that use the library and not the command line.

python -m extremal.studies.speed.library FOLDER betts METHOD guess|no-guess
python -m extremal.studies.speed.library FOLDER floor RUN_DIR
"""

import json
import statistics
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# A propagation takes a fraction of a second, so many are cheap.
_PROPAGATIONS = 7


def betts(method: str, start: str) -> Mapping[str, Any]:
    from extremal.solving import solve
    from extremal.studies.benchmarks import NINTH_REVOLUTION, betts_transfer

    return solve(betts_transfer(NINTH_REVOLUTION if start == "guess" else None), method=method).summary


def floor(folder: str) -> Mapping[str, Any]:
    """The median seconds of one propagation of state and costates along a saved extremal, once compiled.

    `batched` flies all the shooting arcs side by side, as the solver does. `serial` flies from the first node
    to the end on one thread, and `gap` is how far apart the two end, in scaled variables.
    """
    import numpy as np

    from extremal.indirect.pmp.flow import TOLERANCE
    from extremal.models.core.monitor import Monitor
    from extremal.result import load

    extremal = load(folder)._legs[0].extremal
    if extremal is None:
        return {"status": "failed", "message": "the result holds no extremal"}
    path = extremal.only
    ways = {
        "batched": (path.nodes, np.diff(path.knots)),
        "serial": (path.nodes[:1], np.array([path.span])),
    }
    seconds, ends = {}, {}
    for name, (starts, spans) in ways.items():
        times = []
        for _ in range(1 + _PROPAGATIONS):
            began = time.perf_counter()
            ends[name] = path.flow.integrator.run(starts, spans, path.constants, Monitor())[-1].end
            times.append(time.perf_counter() - began)
        seconds[name] = statistics.median(times[1:])
    return {
        "status": "propagated",
        "seconds": seconds,
        "arcs": len(path.nodes),
        "tolerance": TOLERANCE,
        "gap": float(np.abs(ends["serial"] - ends["batched"]).max()),
    }


if __name__ == "__main__":
    out, task, *arguments = sys.argv[1:]
    outcome = betts(*arguments) if task == "betts" else floor(*arguments)
    (Path(out) / "result.json").write_text(json.dumps(outcome), encoding="utf-8")
