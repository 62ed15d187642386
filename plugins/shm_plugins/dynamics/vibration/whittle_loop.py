"""Fits the levels of excitation and noise to a spectrum, for `lanes.WIDTH` particles at a time.

A level whose component is X is multiplied by Σ n tr(W Ŝ W X) / Σ n tr(W X), with W = S⁻¹. That keeps it
positive, and stands still where the likelihood does.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.plugin import Array
from shm_plugins.dynamics.vibration.density import Fractions
from shm_plugins.dynamics.vibration.lanes import (
    WIDTH,
    as_lanes,
    compiled,
    in_all,
    multiply,
    pack,
    pack_matrices,
    square,
    unpack,
)
from shm_plugins.dynamics.vibration.spectrum import Spectrum, real_form
from shm_plugins.signals.windows import Complex

if TYPE_CHECKING:
    from shm_plugins.dynamics.vibration.whittle import Levels


def fit_levels(spectrum: Spectrum, model: Fractions, levels: "Levels", rounds: int) -> tuple[Array, Array]:
    """tr S⁻¹Ŝ and det S after so many rounds, each (particles, bins)."""
    (count, poles, size, _), bins = model.residues.shape, len(spectrum.counts)
    plain, transposed = model.residues, model.residues.conj().mT
    terms = [real_form(plain + transposed), real_form(1j * (plain - transposed))]
    table = np.concatenate([*terms, model.constant[:, None], model.quadratic[:, None]], axis=1)
    table = pack_matrices(table.reshape(count, -1, size**2).mT)
    blurs = np.array([spectrum.frequencies, spectrum.blur_variance, spectrum.blur_width])
    places = pack(np.stack([model.poles.real, model.poles.imag], axis=1))
    roots = np.ascontiguousarray(np.linalg.cholesky(spectrum.density))
    powers = spectrum.density.diagonal(0, 1, 2).real.sum(axis=1)
    response, basis = np.empty((bins, table.shape[1], WIDTH)), np.empty((2 * poles + 2, WIDTH))
    results = np.empty((len(table), 2, bins, WIDTH))
    for group, result in enumerate(results):
        _respond(table[group], places[group], blurs, basis, response)
        # A tuple's length is known to the compiler, which can then unroll every loop over sensors.
        noise = tuple(levels.noise.tolist())
        _fit(response, roots, powers, spectrum.counts, levels.knot, levels.along, noise, rounds, result)
    traces, determinants = unpack(results, count).swapaxes(0, 1)
    return traces, determinants


@compiled
def _respond(table: Array, places: Array, blurs: Array, work: Array, response: Array) -> None:
    """G in each bin, in real form.

    Blurring turns 1/s into (s + a) / (s² + a s + b). That kernel is never negative, has the variance b and
    the peak a / (π b), and its tails fall as fast as a taper's.
    """
    poles, basis = as_lanes(places), as_lanes(work)
    count = poles.shape[1]
    for index in range(blurs.shape[1]):
        frequency, variance = blurs[0, index], blurs[1, index]
        rate = np.pi * variance / blurs[2, index]
        for pole in range(count):
            decay, offset = 0.0 - poles[0, pole], frequency - poles[1, pole]
            real = decay * (decay + rate) + variance - offset * offset
            imaginary = offset * (2.0 * decay + rate)
            scale = 1.0 / (real * real + imaginary * imaginary)
            basis[pole] = ((decay + rate) * real + offset * imaginary) * scale
            basis[count + pole] = (offset * real - (decay + rate) * imaginary) * scale
        basis[2 * count], basis[2 * count + 1] = in_all(1.0), in_all(frequency**2 + variance)
        multiply(as_lanes(table), basis, as_lanes(response)[index])


@compiled
def _fit(
    response: Array,
    roots: Complex,
    powers: Array,
    counts: Array,
    knot: Indices,
    along: Array,
    start: tuple[float, ...],
    rounds: int,
    results: Array,
) -> None:
    size, knots = len(start), knot[-1] + 2
    real, imaginary, sums = square(start), square(start), np.zeros((3, knots + size, WIDTH))
    level, above, below = as_lanes(sums)[0], as_lanes(sums)[1], as_lanes(sums)[2]
    model, result = as_lanes(response), as_lanes(results)
    predicted = in_all(0.0)
    for index in range(len(counts)):
        for i in range(size):
            predicted += model[index, i * (size + 1)]
    for i in range(knots):
        level[i] = powers.sum() / predicted
    for i in range(size):
        level[knots + i] = in_all(start[i])
    for _ in range(rounds + 1):
        for index in range(len(counts)):
            low, share, count = knot[index], along[index], counts[index]
            excitation = level[low] * (1.0 - share) + level[low + 1] * share
            for i in range(size):
                real[i, i] = excitation * model[index, i * (size + 1)] + level[knots + i]
                for j in range(i):
                    lower, upper = model[index, i * size + j], model[index, j * size + i]
                    real[i, j] = 0.5 * excitation * (lower + upper)
                    imaginary[i, j] = 0.5 * excitation * (lower - upper)
            result[1, index] = _invert(real, imaginary, start)
            # With Ŝ = L Lᴴ, the rows of W L give tr W Ŝ and the diagonal of W Ŝ W.
            trace = noise_above = noise_below = in_all(0.0)
            for i in range(size):
                length = in_all(0.0)
                for k in range(size):
                    x = y = in_all(0.0)
                    for j in range(k, size):
                        root = roots[index, j, k]
                        x = x + real[i, j] * root.real - imaginary[i, j] * root.imag
                        y = y + real[i, j] * root.imag + imaginary[i, j] * root.real
                    length = length + x * x + y * y
                    if k <= i:
                        trace = trace + x * roots[index, i, k].real + y * roots[index, i, k].imag
                above[knots + i] += count * length
                below[knots + i] += count * real[i, i]
                noise_above += level[knots + i] * length
                noise_below += level[knots + i] * real[i, i]
            result[0, index] = trace
            # The excitation's component is S less the noise, so its traces need no further product.
            weight = count / excitation
            gain, cost = weight * (trace - noise_above + 1e-9), weight * (size + 1e-9 - noise_below)
            for i, part in (low, 1.0 - share), (low + 1, share):
                above[i] += part * gain
                below[i] += part * cost
        for i in range(knots + size):
            level[i] *= (above[i] + 1e-300) / (below[i] + 1e-300)
        sums[1:] = 0


@compiled
def _invert(real: Any, imaginary: Any, sensors: tuple[float, ...]) -> Any:
    """Inverts in place a positive Hermitian matrix, given its lower triangle. Returns its determinant."""
    size, determinant = len(sensors), in_all(1.0)
    for i in range(size):
        imaginary[i, i] = in_all(0.0)
        for j in range(i):
            real[j, i], imaginary[j, i] = real[i, j], -0.0 - imaginary[i, j]
    # Sweeping every pivot leaves minus the inverse, and the matrix stays Hermitian on the way.
    for pivot in range(size):
        determinant *= real[pivot, pivot]
        scale = 1.0 / real[pivot, pivot]
        for i in range(size):
            if i == pivot:
                continue
            x, y = real[i, pivot] * scale, imaginary[i, pivot] * scale
            real[i, i] = real[i, i] - x * real[i, pivot] - y * imaginary[i, pivot]
            for j in range(size):
                if j > i and j != pivot:
                    real[i, j] = real[i, j] - x * real[pivot, j] + y * imaginary[pivot, j]
                    imaginary[i, j] = imaginary[i, j] - x * imaginary[pivot, j] - y * real[pivot, j]
                    real[j, i], imaginary[j, i] = real[i, j], -0.0 - imaginary[i, j]
            real[i, pivot], imaginary[i, pivot], real[pivot, i], imaginary[pivot, i] = x, y, x, -0.0 - y
        real[pivot, pivot] = -0.0 - scale
    for i in range(size):
        for j in range(size):
            real[i, j], imaginary[i, j] = -0.0 - real[i, j], -0.0 - imaginary[i, j]
    return determinant
