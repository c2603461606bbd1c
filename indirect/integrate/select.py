"""The choice between the fast integrator and the slow one."""

import os

from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.ode import Integrator, Ode
from extremal.models.core.translate import UnsupportedOperation


def integrator(ode: Ode, tolerance: float) -> Integrator:
    """Picard's method where the equations can be compiled, and otherwise CVODES, which then warns."""
    cause = "EXTREMAL_INTEGRATOR asks for it"
    if os.environ.get("EXTREMAL_INTEGRATOR", "").lower() != "cvodes":
        try:
            from extremal.indirect.integrate.picard import Picard

            return Picard(ode, tolerance)
        except (ImportError, OSError) as error:
            cause = f"llvmlite cannot be loaded ({error})"
        except UnsupportedOperation as error:
            cause = str(error)
    return Cvodes(ode, tolerance, f"The slow integrator, CVODES, was used, since {cause}.")
