"""The choice between the tuned and the portable integrator."""

import os

from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.ode import Integrator, Ode
from extremal.models.core.translate import UnsupportedOperation


def integrator(ode: Ode, tolerance: float, lanes: int = 1) -> Integrator:
    """heyoka where it imports and knows every operation used, and CVODES otherwise.

    `lanes` is how many starts are worth integrating together. EXTREMAL_INTEGRATOR=cvodes in the
    environment asks for the portable one.
    """
    if os.environ.get("EXTREMAL_INTEGRATOR", "").lower() != "cvodes":
        try:
            from extremal.indirect.integrate.taylor import Taylor

            return Taylor(ode, tolerance, lanes)
        except (ImportError, UnsupportedOperation):
            pass
    return Cvodes(ode, tolerance)
