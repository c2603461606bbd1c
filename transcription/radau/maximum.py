"""The maximum condition at the collocated nodes, as a way out of a local optimum of the NLP.

IPOPT stops where each node's control is a local maximum of the Hamiltonian, or merely a stationary point: a
sail that is edge-on gains nothing from a small turn. Pontryagin's principle asks for the global maximum.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.controls import Unbounded
from extremal.models.core.mayer import MayerPhase
from extremal.transcription.radau.solution import Collocated

_RIVALS, _REACHES = 24, (1.0, 1.0, 0.3, 0.1, 0.03)
# A node is trapped if a control this many scales away gains this share of the control's usual effect on K.
_FAR, _GAIN = 0.1, 1e-3


def may_be_trapped(form: MayerPhase) -> bool:
    """Whether K may have more than one local maximum in some control."""
    return any(
        not ca.is_linear(
            ca.vec(ca.jacobian(form.rates, symbols)) if isinstance(control, Unbounded) else form.rates,
            symbols,
        )
        for control in form.phase.controls
        for symbols in [getattr(control, "direction", control.symbols)]
    )


def with_best_controls(path: Collocated) -> Collocated:
    """The path with the best control that a random search finds at each trapped node; itself if none is."""
    form, random, (states, costates, given) = path.form, np.random.default_rng(0), path.at_nodes()
    mixed = column(
        0, *(c.expression for c in form.phase.path_constraints if ca.depends_on(c.expression, form.u))
    )
    outputs = [form.explicit(form.hamiltonian), ca.mmax(form.explicit(mixed))]
    function = compiled("rivals", [form.y, form.costate, form.u, form.constants], outputs)
    repeated, best, rows = (
        [np.repeat(values, _RIVALS, axis=0) for values in (states, costates)],
        given,
        np.arange(len(given)),
    )
    history = []
    for reach in _REACHES:
        steps = reach * form.control_scale * random.normal(size=(len(given), _RIVALS, given.shape[1]))
        trials = form.project(best[:, None] + steps * (np.arange(_RIVALS) > 0)[:, None])
        values, breaches = (
            part.reshape(-1, _RIVALS)
            for part in evaluate(
                function, *repeated, trials.reshape(len(repeated[0]), -1), form.values(path.smoothing)
            )
        )
        history.append(values)
        values = np.where((breaches <= breaches[:, :1]) & np.isfinite(values), values, -np.inf)
        best, highest = trials[rows, values.argmax(axis=1)], values.max(axis=1)
    effect = np.nanmean(np.ptp(history[0], axis=1))
    trapped = (highest - history[0][:, 0] > _GAIN * effect) & (
        np.abs((best - given) / form.control_scale).max(axis=1) > _FAR
    )
    if not trapped.any():
        return path
    return replace(path, controls=np.where(trapped[:, None], best, given).reshape(path.controls.shape))
