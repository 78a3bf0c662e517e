"""The paper's feature selection: strongly correlated with fade, weakly with each other."""

import numpy as np

from kneecast.arrays import Floats


def similarity(columns: Floats) -> Floats:
    """The absolute Pearson correlation of every pair of columns. A constant column resembles nothing."""
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0)
    standard = centred / np.where(spread > 1e-12, spread, np.inf)
    return np.asarray(np.minimum(np.abs(standard.T @ standard) / len(columns), 1))


def select_features(features: Floats, fade: Floats, count: int = 5, correlation_limit: float = 0.85) -> list[int]:
    """Take the column most like `fade`, drop those more like it than the limit, and repeat.

    >>> a, b = np.array([0.0, 1, 2, 3, 4]), np.array([1.0, 0, 0, 0, 2])
    >>> select_features(np.column_stack([b, a, a**1.1, np.ones(5)]), fade=a)
    [1, 0]
    """
    similar = similarity(np.column_stack([features, fade]))
    # Rounded, so that mirror-image features tie and the first wins on every machine.
    merit = similar[-1, :-1].round(9)
    chosen: list[int] = []
    while len(chosen) < count and merit.any():
        best = int(np.argmax(merit))
        chosen.append(best)
        merit[similar[best, :-1] > correlation_limit] = 0
        merit[best] = 0
    return chosen
