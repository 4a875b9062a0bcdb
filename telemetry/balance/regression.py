"""A least-squares fit that takes one sample at a time, forgets slowly, and is small to store."""

from functools import cache
from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

# The weight that samples keep at each new one: of hourly samples, half is gone in a month.
KEPT = 0.999
# Keeps the weight of a clue that has never varied at zero.
RIDGE = 0.03


class Fit(Struct, frozen=True, array_like=True, gc=False):
    """The upper triangle of R in the samples' QR factors, which holds up in single precision."""

    size: int
    samples: int
    packed: bytes

    @classmethod
    def blank(cls, clues: int) -> Self:
        return cls(clues + 1, 0, bytes(4 * len(_upper(clues + 1))))

    def predict(self, clues: list[float]) -> float:
        # In the normal equations one huge sample would drown the ridge, and leave them singular.
        rows = np.concatenate([self._factor(), _ridge(self.size)])
        return float(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0] @ clues)

    def learn(self, clues: list[float], outcome: float) -> "Fit":
        rows = np.concatenate([KEPT**0.5 * self._factor(), [[*clues, outcome]]])
        upper = np.linalg.qr(rows, mode="raw")[0].T.take(_upper(self.size))
        return Fit(self.size, self.samples + 1, upper.astype("<f4").tobytes())

    def _factor(self) -> NDArray[np.float64]:
        factor = np.zeros(self.size**2)
        factor[_upper(self.size)] = np.frombuffer(self.packed, "<f4")
        return factor.reshape(self.size, self.size)


@cache
def _upper(size: int) -> NDArray[np.intp]:
    return np.flatnonzero(np.triu(np.ones((size, size))))


@cache
def _ridge(size: int) -> NDArray[np.float64]:
    return RIDGE * np.eye(size)
