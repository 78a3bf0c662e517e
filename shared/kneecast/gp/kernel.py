"""The Matérn 5/2 kernel with one length scale per input, and the marginal likelihood that it gives.

    r = |x − x'| in length scales        k = signal variance × (1 + √5 r + 5 r² / 3) × exp(−√5 r)

Hyperparameters travel as `theta`: the logarithms of the signal variance, each length scale and the noise variance.
"""

import numpy as np
from scipy.linalg import lapack

from kneecast.arrays import Floats

_BLOCK_ROWS = 64
"""Element-wise work is done on strips that stay in the processor's cache."""


def _root5_distances(a: Floats, b: Floats) -> Floats:
    """√5 r between the rows of `a`, which may be a stack of tables, and those of `b`."""
    left = np.concatenate([a, (a * a).sum(-1, keepdims=True), np.ones((*a.shape[:-1], 1))], axis=-1)
    squared = left @ np.vstack([-10 * b.T, np.full(len(b), 5.0), 5 * (b * b).sum(-1)])
    return np.asarray(np.sqrt(np.abs(squared, out=squared), out=squared))


def correlation(a: Floats, b: Floats) -> Floats:
    """The kernel of unit variance between inputs that are already divided by their length scales."""
    distance = _root5_distances(a, b)
    result = distance * (1 / 3)
    result += 1
    result *= distance
    result += 1
    result *= np.exp(np.negative(distance, out=distance), out=distance)
    return result


def log_marginal_likelihood(theta: Floats, x: Floats, y: Floats) -> tuple[float, Floats]:
    """The log likelihood of `y` and its gradient in `theta`, using one triangle of two n × n arrays."""
    rows = len(y)
    signal, noise, scaled = np.exp(theta[0]), np.exp(theta[-1]), (x - x.mean(axis=0)) / np.exp(theta[1:-1])
    strips = [slice(start, min(start + _BLOCK_ROWS, rows)) for start in range(0, rows, _BLOCK_ROWS)]
    kernel, slopes = np.zeros((rows, rows)), []
    for strip in strips:
        distance = _root5_distances(scaled[strip], scaled[: strip.stop])
        decay = signal * np.exp(-distance)
        slopes.append((1 + distance) * decay)
        kernel[strip, : strip.stop] = slopes[-1] + distance * distance * decay * (1 / 3)
    np.fill_diagonal(kernel, signal + noise)
    factor, failed = lapack.dpotrf(kernel.T, overwrite_a=True, clean=False)
    if failed:
        return -np.inf, np.zeros_like(theta)
    alpha, _ = lapack.dpotrs(factor, y)
    value = -0.5 * y @ alpha - np.log(np.diag(factor)).sum() - rows / 2 * np.log(2 * np.pi)
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T

    # Each derivative is ½ Σ (ααᵀ − K⁻¹) ∘ ∂K. Expanding (xᵢ − xⱼ)² turns the sums into matrix products.
    gradient, squares = np.zeros_like(theta), scaled * scaled
    for strip, slope in zip(strips, slopes, strict=True):
        weight = (alpha[strip, None] * alpha[: strip.stop] - inverse[strip, : strip.stop]) * slope
        weight[:, strip] = np.tril(weight[:, strip], -1)
        across = (scaled[strip] * (weight @ scaled[: strip.stop])).sum(axis=0)
        gradient[1:-1] += weight.sum(axis=1) @ squares[strip] + weight.sum(axis=0) @ squares[: strip.stop] - 2 * across
    gradient[1:-1] *= 5 / 3
    gradient[-1] = 0.5 * noise * (alpha @ alpha - np.trace(inverse))
    gradient[0] = 0.5 * (y @ alpha - rows) - gradient[-1]
    return float(value), gradient
