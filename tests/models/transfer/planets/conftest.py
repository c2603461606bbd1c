import warnings

import erfa
import pytest
from by_date import flight

import extremal


@pytest.fixture(autouse=True)
def _future_dates():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        yield


@pytest.fixture(scope="session")
def window():
    return extremal.solve(flight())


@pytest.fixture(scope="session")
def dawn():
    """Solar power, a flyby as low as it may be, and an asteroid."""
    return extremal.solve(
        flight(
            epoch=["2007-09-15", "2007-10-15"],
            duration="1400 d",
            spacecraft={"mass": "1218 kg", "thruster": "nstar"},
            solar_array={"power": "10 kW", "bus": "0.5 kW"},
            start={"body": "earth", "v_infinity": "3.36 km/s"},
            via=[{"body": "mars", "min_altitude": "500 km", "date": ["2009-01-01", "2009-04-01"]}],
            target={"body": "vesta", "name": "<b>4 Vesta</b>"},
        )
    )
