"""The compiled loops over time.

Particles go through in groups of a fixed size, innermost, so that the compiler fills the vector units.
Slices are avoided inside the loops, where each would cost more than the arithmetic.
"""

from typing import Any

import numpy as np

from shm_daemon.plugin.compiling import compiler

_GROUP = 64
_STRETCH = 16
_NEGLIGIBLE = 1e-30
"""Decaying values are cut off here, because subnormal numbers are very slow."""


@compiler(fastmath=True)
def largest_response(growth: Any, weights: Any, load: Any) -> Any:
    """The largest |Re Σ weights · z| over time and responses, where z ← growth · z + load.

    `growth` is (particles, poles) and `weights` (particles, responses, poles). Single precision is ample
    for a peak. The sums are skipped over stretches of time in which they cannot beat the peak so far.
    """
    particles, responses, poles = weights.shape
    result = np.empty(particles)
    turn = np.zeros((poles, 2, _GROUP), np.float32)
    mix = np.zeros((responses, poles, 3, _GROUP), np.float32)
    state, earlier = np.zeros((poles, 2, _GROUP), np.float32), np.zeros((poles, 2, _GROUP), np.float32)
    reach, totals = np.zeros((poles, _GROUP), np.float32), np.zeros((responses, _GROUP), np.float32)
    peak, rivals = np.zeros(_GROUP, np.float32), np.zeros(responses, np.int32)
    for first in range(0, particles, _GROUP):
        for lane in range(_GROUP):
            particle = min(first + lane, particles - 1)
            for pole in range(poles):
                turn[pole, 0, lane], turn[pole, 1, lane] = (
                    growth[particle, pole].real,
                    growth[particle, pole].imag,
                )
                for response in range(responses):
                    weight = weights[particle, response, pole]
                    mix[response, pole, 0, lane], mix[response, pole, 1, lane] = weight.real, weight.imag
                    mix[response, pole, 2, lane] = abs(weight)
        state[:], peak[:] = 0, 0
        for stretch in range(len(load) // _STRETCH):
            pushes = load[stretch * _STRETCH : (stretch + 1) * _STRETCH]
            for pole in range(poles):
                for lane in range(_GROUP):
                    cosine, sine = turn[pole, 0, lane], turn[pole, 1, lane]
                    x, y, most = state[pole, 0, lane], state[pole, 1, lane], np.float32(0)
                    earlier[pole, 0, lane], earlier[pole, 1, lane] = x, y
                    for step in range(_STRETCH):
                        x, y = cosine * x - sine * y + pushes[step], sine * x + cosine * y
                        most = max(most, x * x + y * y)
                    if most < np.float32(_NEGLIGIBLE):
                        x = y = np.float32(0)
                    state[pole, 0, lane], state[pole, 1, lane], reach[pole, lane] = x, y, np.sqrt(most)
            totals[:], rivals[:] = 0, 0
            for response in range(responses):
                for pole in range(poles):
                    for lane in range(_GROUP):
                        totals[response, lane] += mix[response, pole, 2, lane] * reach[pole, lane]
                beaten = 0
                for lane in range(_GROUP):
                    beaten += totals[response, lane] > peak[lane]
                rivals[response] = beaten
            for step in range(_STRETCH if rivals.any() else 0):
                push = pushes[step]
                for pole in range(poles):
                    for lane in range(_GROUP):
                        x, y = earlier[pole, 0, lane], earlier[pole, 1, lane]
                        cosine, sine = turn[pole, 0, lane], turn[pole, 1, lane]
                        earlier[pole, 0, lane] = cosine * x - sine * y + push
                        earlier[pole, 1, lane] = sine * x + cosine * y
                for response in range(responses):
                    if not rivals[response]:
                        continue
                    for lane in range(_GROUP):
                        totals[0, lane] = 0
                    for pole in range(poles):
                        for lane in range(_GROUP):
                            totals[0, lane] += (
                                mix[response, pole, 0, lane] * earlier[pole, 0, lane]
                                - mix[response, pole, 1, lane] * earlier[pole, 1, lane]
                            )
                    for lane in range(_GROUP):
                        peak[lane] = max(peak[lane], abs(totals[0, lane]))
        result[first : first + _GROUP] = peak[: particles - first]
    return result


@compiler(fastmath=True)
def error_sums(filters: Any, residues: Any, direct: Any, base: Any, readings: Any, present: Any) -> Any:
    """Sums over time of e = reading − Re Σ residue · z − direct · base, where a reading is `present`.

    `filters` is (particles, 3, poles): μ, p and q in z ← μ z + p base + q next base. `residues` is
    (particles, sensors, poles), `direct` (particles, sensors) and `readings` (samples, sensors).
    Returns (particles, sensors, 2 + 2 poles): Σ e², Σ e, and the real and imaginary parts of Σ e μᵏ.
    """
    particles, sensors, poles = residues.shape
    result = np.empty((particles, sensors, 2 + 2 * poles))
    by, mix = np.zeros((poles, 6, _GROUP)), np.zeros((sensors, 1 + 2 * poles, _GROUP))
    sums, error = np.zeros((sensors, 2 + 2 * poles, _GROUP)), np.zeros(_GROUP)
    forced_x, forced_y = np.zeros((poles, _GROUP)), np.zeros((poles, _GROUP))
    free_x, free_y = np.zeros((poles, _GROUP)), np.zeros((poles, _GROUP))
    for first in range(0, particles, _GROUP):
        for lane in range(_GROUP):
            particle = min(first + lane, particles - 1)
            for pole in range(poles):
                for part in range(3):
                    value = filters[particle, part, pole]
                    by[pole, part, lane], by[pole, 3 + part, lane] = value.real, value.imag
                for sensor in range(sensors):
                    value = residues[particle, sensor, pole]
                    mix[sensor, pole, lane], mix[sensor, poles + pole, lane] = value.real, value.imag
                    mix[sensor, 2 * poles, lane] = direct[particle, sensor]
        sums[:], forced_x[:], forced_y[:], free_x[:], free_y[:] = 0, 0, 0, 1, 0
        for sample in range(len(base)):
            now, then = base[sample], base[min(sample + 1, len(base) - 1)]
            for sensor in range(sensors):
                if not present[sample, sensor]:
                    continue
                reading = readings[sample, sensor]
                for lane in range(_GROUP):
                    error[lane] = reading - mix[sensor, 2 * poles, lane] * now
                for pole in range(poles):
                    for lane in range(_GROUP):
                        error[lane] += (
                            mix[sensor, poles + pole, lane] * forced_y[pole, lane]
                            - mix[sensor, pole, lane] * forced_x[pole, lane]
                        )
                for lane in range(_GROUP):
                    sums[sensor, 0, lane] += error[lane] * error[lane]
                    sums[sensor, 1, lane] += error[lane]
                for pole in range(poles):
                    for lane in range(_GROUP):
                        sums[sensor, 2 + pole, lane] += error[lane] * free_x[pole, lane]
                    for lane in range(_GROUP):
                        sums[sensor, 2 + poles + pole, lane] += error[lane] * free_y[pole, lane]
            for pole in range(poles):
                for lane in range(_GROUP):
                    cosine, sine = by[pole, 0, lane], by[pole, 3, lane]
                    x, y = forced_x[pole, lane], forced_y[pole, lane]
                    forced_x[pole, lane] = (
                        cosine * x - sine * y + by[pole, 1, lane] * now + by[pole, 2, lane] * then
                    )
                    forced_y[pole, lane] = (
                        sine * x + cosine * y + by[pole, 4, lane] * now + by[pole, 5, lane] * then
                    )
                    x, y = free_x[pole, lane], free_y[pole, lane]
                    alive = abs(x) + abs(y) > _NEGLIGIBLE
                    free_x[pole, lane] = cosine * x - sine * y if alive else 0.0
                    free_y[pole, lane] = sine * x + cosine * y if alive else 0.0
        for lane in range(min(_GROUP, particles - first)):
            for sensor in range(sensors):
                for part in range(2 + 2 * poles):
                    result[first + lane, sensor, part] = sums[sensor, part, lane]
    return result
