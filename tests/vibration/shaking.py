"""Ambient records made without the product's code, in each of the ways that they can be sampled."""

import numpy as np
from dynamics.helpers import first_order, frame_matrices
from scipy import linalg, signal

MASSES = np.array([6e3, 5e3, 5e3, 5e3, 4e3])
STIFFNESSES = np.array([1.2e6, 1.1e6, 1.1e6, 1.0e6, 1.0e6])


def matrices(factors=1.0):
    """Mass, stiffness, damping, and the matrices A and B of the state (x, v) under forces."""
    mass, viscous, stiffness = frame_matrices(factors, masses=MASSES, stiffnesses=STIFFNESSES)
    loads = np.vstack([np.zeros((5, 5)), np.linalg.inv(mass)])
    return mass, stiffness, viscous, first_order(mass, viscous, stiffness)[0], loads


def frequencies(factors=1.0):
    mass, stiffness, *_ = matrices(factors)
    return np.sqrt(linalg.eigvalsh(stiffness, mass)) / (2 * np.pi)


def held(rates, loads, step):
    size = len(rates)
    whole = linalg.expm(
        step * np.block([[rates, loads], [np.zeros((loads.shape[1], size + loads.shape[1]))]])
    )
    return whole[:size, :size], whole[:size, size:]


def shake(seed, factors=1.0, seconds=300, rate=25, kind="held", order=2, floors=(1, 3, 5), **options):
    """(sensors, samples). Forces are `held` through a sample; `indirect` leaves their direct effect out of
    an acceleration; `filtered` is a finer record through an anti-alias filter; `red` is that in wind whose
    spectrum falls with frequency; `ground` shakes the base."""
    generator = np.random.default_rng(seed)
    *_, rates, loads = matrices(factors)
    fine = 8 if kind in ("filtered", "red") else 1
    loads = np.repeat([[0], [-1e-3]], 5, axis=0) if kind == "ground" else loads * options.get("profile", 1.0)
    forces = options.get("force", 20) * generator.standard_normal(
        (loads.shape[1], (seconds + 60) * rate * fine)
    )
    if kind == "red":
        forces = signal.lfilter([0.1], [1, -0.99], forces)
    transition, pushed = held(rates, loads, 1 / (rate * fine))
    poles, vectors = np.linalg.eig(transition)
    inputs = np.linalg.solve(vectors, pushed) @ forces
    courses = [signal.lfilter([0, 1], [1, -pole], row) for pole, row in zip(poles, inputs, strict=True)]
    states = (vectors @ np.array(courses)).real
    direct = loads[5:] @ forces * (kind not in ("indirect", "ground"))
    responses = np.array([states[:5], states[5:], rates[5:] @ states + direct])
    clean = responses[order, np.array(floors) - 1]
    clean = (signal.resample_poly(clean, 1, fine, axis=1) if fine > 1 else clean)[:, 60 * rate :]
    noise = options.get("noise_sd") or 0.1 * clean.std(axis=1, keepdims=True)
    return clean + noise * generator.standard_normal(clean.shape)


def structure(extra="", window="5 min", kinds=("acceleration",) * 3, first_unit=None):
    """The building as a structure file, with only the parameters that `extra` gives."""
    unit = f'channels.a1.unit = "{first_unit}"' if first_unit else ""
    sensors = ", ".join(f'a{floor} = "{kind}{floor}"' for floor, kind in zip((1, 3, 5), kinds, strict=True))
    return f"""built = 2020-01-01
        assess_every = "1 d"
        channels.a1.rate = 25
        channels.a3.rate = 25
        channels.a5.rate = 25
        {unit}
        [models.frame]
        type = "shear-building"
        masses = {MASSES.tolist()}
        stiffnesses = {STIFFNESSES.tolist()}
        damping = 0.02
        vibration.window = "{window}"
        vibration.sensors = {{ {sensors} }}
        {extra}"""
