import numpy as np
import pytest
from dynamics.helpers import DRIFTS, FRAME, KINDS, MASSES, Scope, build, first_order, frame_matrices
from scipy.linalg import eigh, solve_continuous_lyapunov

from shm_daemon.api import InputError

BEAM = 'type = "beam-bridge"\nspan = 30\nrigidity = 2e9\nsupport_stiffness = 1e14\nground_noise = 1\n'


@pytest.mark.parametrize("kind", KINDS)
def test_deviations_solve_lyapunovs_equation(kind):
    settings, arguments = KINDS[kind]
    factors = np.random.default_rng(1).lognormal(0, 0.5, (3, 2, 4))
    scope = Scope(build(FRAME + settings + "ground_noise = 0.2"), k1=factors[0], k2=factors[1], k3=factors[2])
    for at in np.ndindex(2, 4):
        mass, damping, stiffness = frame_matrices(factors[:, *at], **arguments)
        matrix, load = first_order(mass, damping, stiffness)
        covariance = solve_continuous_lyapunov(matrix, -2 * np.pi * 0.2 * load @ load.T)
        drift = np.pad(DRIFTS[1], (0, len(matrix) - 3))
        rows = {
            "drift2_sd": drift,
            "drift2_rate_sd": drift @ matrix,
            "acceleration3_sd": matrix[len(mass) + 2],
        }
        for name, row in rows.items():
            assert scope[name][at] == pytest.approx(np.sqrt(row @ covariance @ row), rel=1e-8)
        assert scope["f2"][at] == pytest.approx(np.sqrt(eigh(stiffness, mass)[0][1]) / (2 * np.pi))
        assert np.broadcast_to(scope["_system"].damping, (2, 4, *mass.shape))[at] == pytest.approx(damping)


def test_shapes_follow_the_masses_and_peak_at_one():
    scope = Scope(build(FRAME), m2=[1, 1.7])
    shape = eigh(frame_matrices()[2], np.diag(MASSES * [1, 1.7, 1]))[1][:, 1]
    expected = shape * np.sign(shape[2]) / np.abs(shape).max()
    assert [scope[f"shape2_{floor}"][1] for floor in (1, 2, 3)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "name", "output"),
    [
        (FRAME + KINDS[kind][0] + "ground_noise = 1", name, "drift1_sd")
        for kind in KINDS
        for name in ("k2", "m1")
    ]
    + [(BEAM + "masses = [1e3, 2e3, 1e3]", name, "deflection_sd") for name in ("ei1", "k_left", "m2")],
)
def test_an_impossible_particle_is_undefined_alone(model, name, output):
    plugin = build(model)
    scope = Scope(plugin, **{name: [1, 0, -2, np.nan, np.inf, 1]})
    for key in output, "f1", "shape1_1":
        assert np.isnan(scope[key][1:5]).all()
        assert scope[key][[0, 5]] == pytest.approx(float(Scope(plugin)[key]))


@pytest.mark.parametrize("nodes", [20, 21])
@pytest.mark.parametrize(("clamp", "root", "sag"), [(0, np.pi, 5 / 384), (1e15, 4.73004, 1 / 384)])
def test_a_beam_has_the_classical_frequency_and_sag(nodes, clamp, root, sag):
    masses = 1000 * 30 / (nodes - 1) * np.array([0.5, *[1] * (nodes - 2), 0.5])
    plugin = build(BEAM + f"masses = {masses.tolist()}\nrotational_stiffness = {clamp}")
    scope = Scope(plugin)
    assert scope["f1"] == pytest.approx(root**2 * np.sqrt(2e9 / 1000) / 30**2 / (2 * np.pi), rel=1e-3)
    system = scope["_system"]
    static = np.linalg.solve(system.stiffness, system.mass @ system.influence)
    assert plugin.response("deflection").row @ static == pytest.approx(sag * 1000 * 30**4 / 2e9, rel=4e-3)


def test_a_planned_damper_changes_predictions_but_not_measurements():
    fitted = FRAME + "ground_noise = 1\n" + KINDS["damper"][0]
    bare, built, planned = (
        Scope(build(text))
        for text in (FRAME + "ground_noise = 1", fitted, fitted.replace(" }", ", planned = true }"))
    )
    assert planned["f1"] == bare["f1"] != built["f1"]
    assert planned["drift1_sd"] == built["drift1_sd"] < 0.7 * bare["drift1_sd"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FRAME + "dashpots = [1, 2]", "3 masses but 2 dashpots"),
        (FRAME + KINDS["damper"][0].replace("ment3", "ment4"), "damper.at: there is no 'displacement4'"),
        (FRAME + 'limits.a = { margin = "1 - drift1_sd" }', "ground_noise"),
        (FRAME + "parameters.k4 = 1", "k4"),
        (BEAM.replace("2e9", "[1e9]") + "masses = [1, 1, 1]", "3 masses make 2 elements"),
    ],
)
def test_mistakes_are_named(model, message):
    with pytest.raises(InputError, match=message):
        build(model)
