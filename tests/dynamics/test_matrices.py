import numpy as np
import pytest
from dynamics.helpers import DRIFTS, FRAME, MASSES, STIFFNESSES, Scope, build
from scipy import sparse
from scipy.io import mmwrite
from scipy.linalg import eigh

from shm_daemon.api import InputError

STOREYS = [size * np.outer(row, row) for size, row in zip(STIFFNESSES, DRIFTS, strict=True)]


def write_triangle(path, matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    path.write_text(
        "".join(f"{i + 1}, {j + 1}, {matrix[i, j]}\n" for i, j in zip(rows, columns, strict=True))
    )


WRITERS = {
    "mtx": lambda path, matrix: mmwrite(path, sparse.coo_array(matrix), symmetry="symmetric"),
    "npy": np.save,
    "npz": lambda path, matrix: sparse.save_npz(path, sparse.csr_array(matrix)),
    "csv": lambda path, matrix: np.savetxt(path, matrix, delimiter=","),
    "txt": write_triangle,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_exported_matrices_give_the_shear_building(suffix, tmp_path):
    for name, matrix in {"m": np.diag(MASSES), "top": STOREYS[2], "a": STOREYS[0], "b": STOREYS[1]}.items():
        WRITERS[suffix](tmp_path / f"{name}.{suffix}", matrix)
    model = f"""type = "matrices"
        mass = "m.{suffix}"
        stiffness = "top.{suffix}"
        stiffness_terms = {{ k1 = "a.{suffix}", k2 = "b.{suffix}" }}
        deformations.drift2 = {{ 2 = 1, 1 = -1 }}
        ground_noise = 1"""
    given = {"k1": [0.5, 1.2], "k2": [2, 0.7]}
    own, expected = (
        Scope(build(model, folder=tmp_path), **given),
        Scope(build(FRAME + "ground_noise = 1"), **given),
    )
    for name in "f1", "f3", "shape2_1", "drift2_sd", "acceleration3_sd":
        assert own[name] == pytest.approx(expected[name])


@pytest.mark.parametrize(("elements", "lumped"), [(12, False), (60, True), (60, False), (240, True)])
def test_a_cantilever_keeps_its_modes_and_response_when_reduced(elements, lumped, tmp_path):
    length, size = 30 / elements, 2 * elements
    arms = np.outer(*[[1, length, 1, length]] * 2)
    bending = 2e10 / length**3 * arms * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = arms * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] / 420
    inertia = 2000 * length * (np.diag([0.5, 0, 0.5, 0]) if lumped else inertia)
    parts = np.zeros((4, size + 2, size + 2))
    for element in range(elements):
        ends = slice(2 * element, 2 * element + 4)
        parts[3 * element // elements, ends, ends] += bending
        parts[3, ends, ends] += inertia
    parts, influence = parts[:, 2:, 2:], np.tile([1.0, 0], elements)
    for name, matrix in zip("abcm", parts, strict=True):
        WRITERS["npz"](tmp_path / f"{name}.npz", matrix)
    np.savetxt(tmp_path / "ground.txt", influence)
    model = f"""type = "matrices"
        mass_terms.m = "m.npz"
        stiffness_terms = {{ a = "a.npz", b = "b.npz", c = "c.npz" }}
        influence = "ground.txt"
        points.tip = {size - 1}
        ground_noise = 1"""
    factors = np.random.default_rng(elements).lognormal(0, 0.4, (4, 3))
    scope = Scope(build(model, folder=tmp_path), **dict(zip("abcm", factors, strict=True)))
    assert scope["_system"].stiffness.shape[-1] <= 30
    for particle, (*stiffness, weight) in enumerate(factors.T):
        inverses, shapes = eigh(weight * parts[3], np.tensordot(stiffness, parts[:3], 1))
        circular, shapes = inverses[:-7:-1] ** -0.5, shapes[:, :-7:-1] * inverses[:-7:-1] ** -0.5
        hertz = [scope[f"f{mode}"][particle] for mode in range(1, 7)]
        assert hertz == pytest.approx(circular / (2 * np.pi), rel=1e-3)
        amplitudes = shapes[-2] * (influence @ (weight * parts[3]) @ shapes)
        deviation = np.sqrt((amplitudes**2 * np.pi / (2 * 0.02 * circular**3)).sum())
        assert scope["displacement_tip_sd"][particle] == pytest.approx(deviation, rel=2e-3)


FREE_CHAIN = (np.diff(np.eye(40), axis=0).T @ np.diff(np.eye(40), axis=0) * 1.1e6).tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("mass = [1, 1]", "give `stiffness`"),
        ('mass = "none.mtx"\nstiffness = [1]', "mass: cannot read .*none.mtx"),
        ('mass = "words.csv"\nstiffness = [1]', "words.csv is not a matrix"),
        ('mass = "words.npy"\nstiffness = [1]', "words.npy is not a matrix"),
        ("mass = [1, 1]\nstiffness = [[2, -1], [0, 1]]", "stiffness: it is not symmetric"),
        ("mass = [1, 1]\nstiffness = [[2, -1], [1]]", "equal length"),
        ("mass = [1, 1, 1]\nstiffness = [[2, -1], [-1, 1]]", "stiffness has 2 rows"),
        ("mass = [1, 1]\nstiffness = [[1, -1], [-1, 1]]", "Apply the supports"),
        ("mass = [0, 0]\nstiffness = [1, 1]", "check the masses"),
        pytest.param(f"mass = {[1] * 40}\nstiffness = {FREE_CHAIN}", "Apply the supports", id="free chain"),
        ("mass = [1, 1]\nstiffness = [1, 2]\nmodes = 3", "fewer `modes`"),
        ("mass = [1, 1]\nstiffness = [1, 2]\npoints.tip = 3", "from 1 to 2"),
        ("mass = [1, 1]\nstiffness = [1, 2]\ninfluence = [1]", "influence needs 2"),
    ],
)
def test_mistakes_are_named(settings, message, tmp_path):
    for name in "words.csv", "words.npy":
        (tmp_path / name).write_text("mass,of\nthe,deck\n")
    with pytest.raises(InputError, match=message):
        build(f'type = "matrices"\n{settings}', folder=tmp_path)
