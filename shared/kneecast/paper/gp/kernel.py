"""The Matérn 5/2 kernel with one length scale per input, and the marginal likelihood that it gives.

    r = |x − x'| in length scales        k = signal variance × (1 + √5 r + 5 r² / 3) × exp(−√5 r)

Hyperparameters travel as `theta`: the logarithms of the signal variance, each length scale and the noise variance.
"""

import numpy as np
from scipy.linalg import lapack

from kneecast.arrays import Floats

_BLOCK_ROWS = 64
"""Element-wise work is done on strips that stay in the processor's cache."""
_BELOW_DIAGONAL = np.tri(_BLOCK_ROWS, k=-1)


def distance_factors(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Two tables whose matrix product is 5 r² between the rows of `a`, which may be a stack of tables, and of `b`."""
    left = np.concatenate([a, (a * a).sum(-1, keepdims=True), np.ones((*a.shape[:-1], 1))], axis=-1)
    return left, np.vstack([-10 * b.T, np.full(len(b), 5.0), 5 * (b * b).sum(-1)])


def _root5_distances(left: Floats, right: Floats) -> Floats:
    squared = left @ right
    return np.asarray(np.sqrt(np.abs(squared, out=squared), out=squared))


def correlation(a: Floats, b: Floats) -> Floats:
    """The kernel of unit variance between inputs that are already divided by their length scales."""
    return correlation_of_factors(*distance_factors(a, b))


def correlation_of_factors(left: Floats, right: Floats) -> Floats:
    """`correlation`, from rows and columns of `distance_factors`, which can thus be worked out once for many calls."""
    distance = _root5_distances(left, right)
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
    kernel, slopes = np.empty((rows, rows)), []
    left, right = distance_factors(scaled, scaled)
    for strip in strips:
        distance = _root5_distances(left[strip], right[:, : strip.stop])
        decay = np.exp(theta[0] - distance)  # the signal variance times exp(−√5 r)
        decay_by_distance = decay * distance
        slopes.append(np.add(decay, decay_by_distance, out=decay))
        distance *= decay_by_distance
        distance *= 1 / 3
        np.add(slopes[-1], distance, out=kernel[strip, : strip.stop])
    np.fill_diagonal(kernel, signal + noise)
    factor, failed = lapack.dpotrf(kernel.T, overwrite_a=True, clean=False)
    if failed:
        return -np.inf, np.zeros_like(theta)
    alpha, _ = lapack.dpotrs(factor, y)
    value = -0.5 * y @ alpha - np.log(np.diag(factor)).sum() - rows / 2 * np.log(2 * np.pi)
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T

    # Each derivative is ½ Σ (ααᵀ − K⁻¹) ∘ ∂K. Expanding (xᵢ − xⱼ)² turns the sums into matrix products.
    gradient, squares = np.zeros_like(theta), scaled * scaled
    moments = np.column_stack([np.ones(rows), scaled, squares])
    for strip, slope in zip(strips, slopes, strict=True):
        weight = np.outer(alpha[strip], alpha[: strip.stop])
        weight -= inverse[strip, : strip.stop]
        weight *= slope
        weight[:, strip] *= _BELOW_DIAGONAL[: len(weight), : len(weight)]
        total, of_inputs, of_squares = np.split(weight @ moments[: strip.stop], [1, 1 + x.shape[1]], axis=1)
        gradient[1:-1] += (total * squares[strip] - 2 * scaled[strip] * of_inputs + of_squares).sum(axis=0)
    gradient[1:-1] *= 5 / 3
    gradient[-1] = 0.5 * noise * (alpha @ alpha - np.trace(inverse))
    gradient[0] = 0.5 * (y @ alpha - rows) - gradient[-1]
    return float(value), gradient
