import os

# The matrices are small; idle BLAS threads would only compete with the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# An internal error is a warning to a user, and must fail a test.
os.environ["EXTREMAL_RAISE"] = "1"

import pytest

import extremal


@pytest.fixture(scope="session")
def quick():
    """A verified least-time transfer of one revolution."""
    return extremal.solve("gto-geo-60N")


@pytest.fixture(scope="session")
def mars():
    """A verified least-propellant rendezvous with three burns."""
    return extremal.solve("earth-mars")
