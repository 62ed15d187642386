"""The two Gibbs samplers against exact linear algebra, quadrature and a known truth."""

import numpy as np
import pytest
from analysis.asking import ask, assert_near, table_of
from scipy import linalg, stats

from shm_daemon.analysis.trajectories import sample_states
from shm_daemon.errors import InputError

OSCILLATOR = """
built = 2000-01-01
channels.u = { unit = "m", rate = 20 }
[models.m]
type = "shear-building"
masses = [1]
stiffnesses = [1]
dashpots = [1.5]
particles = 500
limits.soft = { margin = "k1 - 9" }
vibration.window = "15 s"
vibration.sensors = { u = "displacement1" }
vibration.kalman.noise = 0.1
vibration.kalman.displacement_step = 0.01
vibration.kalman.velocity_step = 0.1
vibration.kalman.steps = "euler"
vibration.kalman.start = "rest"
"""
NORMAL = 'parameters.k1 = { dist = "normal", mean = 12, sd = 2 }'
STEPS = np.array([0.01, 0.1])


def transition(stiffness):
    return np.eye(2) + np.array([[0, 1], [-stiffness, -1.5]]) / 20


def oscillation():
    generator, state, readings = np.random.default_rng(3), np.zeros(2), []
    for _ in range(300):
        state = transition(10) @ state + generator.normal(0, STEPS)
        readings.append(generator.normal(state[0], 0.1))
    return readings, table_of(
        [{"time": f"2020-01-01T00:00:{i / 20:05.2f}Z", "u": u} for i, u in enumerate(readings)]
    )


def kalman_log_likelihood(readings, stiffness):
    step, mean, covariance, total = transition(stiffness), np.zeros(2), np.zeros((2, 2)), 0
    for reading in readings:
        mean, covariance = step @ mean, step @ covariance @ step.T + np.diag(STEPS**2)
        variance, surprise = covariance[0, 0] + 0.01, reading - mean[0]
        total -= (np.log(variance) + surprise**2 / variance) / 2
        gain = covariance[0] / variance
        mean, covariance = mean + gain * surprise, covariance - np.outer(gain, covariance[0])
    return total


@pytest.mark.parametrize(
    ("line", "prior"),
    [
        (NORMAL, stats.norm(12, 2)),
        ('parameters.k1 = { dist = "gamma", mean = 12, sd = 4 }', stats.gamma(9, scale=4 / 3)),
    ],
)
def test_gibbs_matches_quadrature(tmp_path, line, prior):
    readings, table = oscillation()
    grid = np.arange(4.05, 20, 0.1)
    weights = np.exp(prior.logpdf(grid) + [kalman_log_likelihood(readings, k) for k in grid])
    mean = np.average(grid, weights=weights)
    report = ask(tmp_path, OSCILLATOR + line, table, "gibbs")
    (row,) = report["parameters"]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mean_error"])
    assert row["sd"] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.08)
    assert_near(report["reliability"][0], np.average(grid < 9, weights=weights), 0.3)
    assert report["converged"]


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"euler"', '"exact"', "not linear"),
        ("dashpots = [1.5]", "damping = 0.25", "not linear"),
        ("vibration.kalman.displacement_step = 0.01", "", "random step"),
    ],
)
def test_gibbs_says_why_it_does_not_apply(tmp_path, old, new, reason):
    with pytest.raises(InputError, match=reason):
        ask(tmp_path, OSCILLATOR.replace(old, new) + NORMAL, oscillation()[1], "gibbs")


def test_trajectories_have_the_exact_mean_and_covariance_across_gaps():
    generator, count = np.random.default_rng(0), 90
    step, sensors = 0.4 * generator.standard_normal((3, 3)), generator.standard_normal((2, 3))
    readings = generator.standard_normal((count, 2))
    readings[40:65, 0] = readings[50:53, 1] = np.nan
    seen = ~np.isnan(readings.ravel())
    forces = np.eye(3 * count) - np.kron(np.eye(count, k=-1), step)
    forces[:3] *= 0.5
    measure = np.kron(np.eye(count), sensors)[seen]
    covariance = np.linalg.inv(forces.T @ forces + measure.T @ measure)
    mean, *others = (
        sample_states(step, sensors, np.eye(3) / 4, readings, noise.reshape(count, 3))[0].ravel()
        for noise in np.eye(3 * count + 1, 3 * count, -1)
    )
    root = np.array(others) - mean
    assert mean == pytest.approx(covariance @ measure.T @ readings.ravel()[seen], abs=1e-5)
    assert np.abs(root.T @ root - covariance).max() < 1e-5


def frame(prior="", floors=(1, 2, 3)):
    shapes = [", ".join(f's{mode}{floor} = "displacement{floor}"' for floor in floors) for mode in (1, 2)]
    channels = ["f1", "f2", *(f"s{mode}{floor}" for mode in (1, 2) for floor in (1, 2, 3))]
    return f"""
built = 2000-01-01
channels = {{ {", ".join(f"{name} = {{}}" for name in channels)} }}
[models.m]
type = "shear-building"
masses = [3, 2, 1]
stiffnesses = [900, 800, 500]
particles = 300
identified.shape_cov = 0.03
identified.modes = [
    {{ frequency = "f1", shape = {{ {shapes[0]} }} }},
    {{ frequency = "f2", shape = {{ {shapes[1]} }} }},
]
""" + "".join(f'parameters.k{i} = {{ dist = "lognormal", mean = 1, sd = 0.3{prior} }}\n' for i in (1, 2, 3))


def modal_table(history, seed):
    """Shapes have any scale and sign."""
    generator, drift, rows = np.random.default_rng(seed), np.eye(3) - np.eye(3, k=-1), []
    for age, factors in enumerate(history, 1):
        squares, shapes = linalg.eigh(
            drift.T * np.multiply([900, 800, 500], factors) @ drift, np.diag([3, 2, 1])
        )
        rows.append({"age": age})
        for mode in 0, 1:
            shape = generator.normal(shapes[:, mode] / np.sqrt(np.mean(shapes[:, mode] ** 2)), 0.03)
            rows[-1][f"f{mode + 1}"] = squares[mode] ** 0.5 / (2 * np.pi) * generator.normal(1, 0.01)
            rows[-1] |= {f"s{mode + 1}{i}": x for i, x in enumerate(shape * generator.uniform(-3, 3), 1)}
    return table_of(rows)


def test_modal_gibbs_is_as_sure_as_it_should_be(tmp_path):
    truth, scores = (0.6, 1, 0.8), []
    for seed, count in enumerate([1, 1, 1, 3, 3, 12, 12]):
        report = ask(tmp_path, frame(), modal_table([truth] * count, seed), "modal-gibbs", "--samples=2000")
        rows = report["parameters"][:3]  # the model's errors come after the stiffnesses
        scores += [(row["mean"] - k) / row["sd"] for row, k in zip(rows, truth, strict=True)]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert [row["state"] for row in report["damage"]] == ["damaged", "sound", "damaged"]
    assert [row["loss"] for row in report["damage"]] == pytest.approx([0.4, 0, 0.2], abs=0.025)


def test_modal_gibbs_does_not_average_across_a_step_in_stiffness(tmp_path):
    table = modal_table([(1, 1, 1)] * 7 + [(0.7, 1, 1)] * 5, 0)
    report = ask(
        tmp_path, frame(", jumps = { per_year = 0.1, sd = 0.3 }"), table, "modal-gibbs", "--samples=2000"
    )
    assert "latest 5 of 12" in report["warnings"][0]
    assert report["parameters"][0]["mean"] == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (frame(floors=(1, 3)), "every degree of freedom"),
        (frame() + 'parameters.m1 = { dist = "lognormal", mean = 1, sd = 0.1 }', "known masses"),
        (frame().replace("parameters.k1", 'define.k1 = "new - age / 10"\nparameters.new'), "changes with"),
    ],
    ids=["sensors", "masses", "inputs"],
)
def test_modal_gibbs_says_why_it_does_not_apply(tmp_path, text, reason):
    with pytest.raises(InputError, match=reason):
        ask(tmp_path, text, modal_table([(1, 1, 1)] * 2, 0), "modal-gibbs")
