"""A path as Chebyshev polynomials end to end, short enough to be kept in a problem file.

That is how a small body's SPK file is kept, so that a result folder needs no other file.
"""

import binascii
from base64 import b64decode, b64encode
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from extremal.models.astro.ephemerides.series import Series, coefficients_of
from extremal.models.core.arrays import Array

_TERMS = 16
# Of the distance. A piece is not cut below that many seconds, so that a jump in the source ends the cutting.
_TOLERANCE, _SHORTEST = 3e-10, 3600.0
MOST_PIECES = 1200


class Pieces(NamedTuple):
    """Each row holds the first and the last time of a piece, and then its coefficients."""

    rows: Array

    @classmethod
    def fit(cls, positions: Callable[[Array], Array], first: float, last: float) -> "Pieces":
        """Raises `ValueError` if that takes more than `MOST_PIECES`."""
        rows, waiting = list[Array](), [(first, last)]
        while waiting:
            begin, end = waiting.pop()
            coefficients = coefficients_of(positions, begin, end, _TERMS)
            sizes = np.linalg.norm(coefficients, axis=1)
            if sizes[-2:].max() > _TOLERANCE * sizes[0] and end - begin > _SHORTEST:
                waiting += [((begin + end) / 2, end), (begin, (begin + end) / 2)]
            else:
                rows.append(np.append([begin, end], coefficients))
            if len(rows) > MOST_PIECES:
                raise ValueError("changes too often to be that of a body in orbit about the Sun")
        return cls(np.array(rows))

    @classmethod
    def of_text(cls, text: str) -> "Pieces":
        """Raises `ValueError` if it is not what `text` gives."""
        try:
            rows = np.frombuffer(b64decode(text, validate=True), "<f8").reshape(-1, 2 + 3 * _TERMS)
        except binascii.Error as error:
            raise ValueError(error) from None
        joined = np.array_equal(rows[1:, 0], rows[:-1, 1]) and np.all(rows[:, 1] > rows[:, 0])
        if not (len(rows) and np.isfinite(rows).all() and joined):
            raise ValueError("its pieces do not join")
        return cls(rows)

    @property
    def text(self) -> str:
        return b64encode(self.rows.astype("<f8").tobytes()).decode()

    @property
    def coverage(self) -> tuple[float, float]:
        return float(self.rows[0, 0]), float(self.rows[-1, 1])

    def states(self, times: Array) -> Array:
        found, which = np.empty((len(times), 6)), np.searchsorted(self.rows[:-1, 1], times)
        for piece in np.unique(which):
            first, last, *coefficients = self.rows[piece]
            series, own = Series(first, last, np.reshape(coefficients, (-1, 3))), which == piece
            found[own] = np.hstack([series.at(times[own]), series.rate.at(times[own])])
        return found
