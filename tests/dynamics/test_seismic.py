import numpy as np
import pytest
from dynamics import cases
from dynamics.helpers import DRIFTS, FRAME, KINDS, Scope, build, first_order, frame_matrices
from scipy.signal import lsim
from scipy.stats import norm

from shm_daemon.api import InputError
from shm_daemon.config.units import conversion
from shm_daemon.plugin import Context
from shm_plugins.dynamics.ground_motions import read_motions
from shm_simulators.earthquakes import ground_motion

MOTIONS = [ground_motion(np.random.default_rng(seed), 6, 0.2 + seed / 10) for seed in range(4)]
SEISMIC = """seismic.motions = ["*.csv"]
    seismic.heights = [4, 3, 3]
    seismic.capacity = 0.002
    seismic.intensities = [{ level = 1, probability = 0.3 }, { level = 3, probability = 0.05 }]
    """


@pytest.fixture
def folder(tmp_path):
    for number, motion in enumerate(MOTIONS):
        table = np.column_stack([np.arange(300) / 50, motion])
        np.savetxt(tmp_path / f"{number}.csv", table, delimiter=",", header="time (s),acc (g)", comments="")
    return tmp_path


def peak_ratio(displacements):
    return np.abs(displacements[:, :3] @ DRIFTS.T / [4, 3, 3]).max()


def newmark(mass, damping, stiffness, ground, step):
    """The textbook's recurrence, with constant average acceleration."""
    effective = np.linalg.inv(stiffness + 2 / step * damping + 4 / step**2 * mass)
    x, v, a = np.zeros((3, len(mass)))
    for push in ground:
        new = effective @ (mass @ (4 / step**2 * x + 4 / step * v + a - push) + damping @ (2 / step * x + v))
        x, v, a = new, 2 / step * (new - x) - v, 4 / step**2 * (new - x) - 4 / step * v - a
        yield x


@pytest.mark.parametrize("kind", KINDS)
def test_peaks_are_newmarks_at_a_given_step(kind, folder):
    plugin = build(
        FRAME + KINDS[kind][0] + SEISMIC + 'seismic.step = 0.02\nseismic.scaling = "factor"', folder=folder
    )
    factors = np.random.default_rng(0).lognormal(0, 0.3, (2, 70))
    factors[0, 1], factors[1, 3] = -1, factors[1, 68]
    demands = np.exp(Scope(plugin, k1=factors)["_log_demands"])
    assert np.argwhere(np.isnan(demands).any(axis=-1)).tolist() == [[0, 1]]
    for at in (0, 0), (1, 3), (1, 69):
        matrices = frame_matrices(np.array([factors[at], 1, 1]), **KINDS[kind][1])
        grounds = [9.80665 * np.pad(motion, (0, 100)) for motion in MOTIONS]
        expected = [peak_ratio(np.array(list(newmark(*matrices, ground, 0.02)))) for ground in grounds]
        assert demands[at] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("factor", [0.1, 1, 10])
def test_the_chosen_step_follows_the_exact_solution_to_the_total(factor, folder):
    scope = Scope(build(FRAME + "damping = 0.05\n" + SEISMIC, folder=folder), k1=factor, k2=factor, k3=factor)
    matrix, load = first_order(*frame_matrices(factor, 0.05))
    times, logs = np.arange(0, 8, 0.002), []
    for motion in MOTIONS:
        ground = np.interp(times, np.arange(300) / 50, motion / np.abs(motion).max(), right=0)
        logs.append(np.log(peak_ratio(lsim((matrix, load, np.eye(6), 0 * load), ground, times)[1])))
    assert scope["_log_demands"] == pytest.approx(logs, abs=0.02)
    fit = norm(scope["_log_demands"].mean(), scope["_log_demands"].std(ddof=1))
    assert scope["seismic_failure"] == pytest.approx(fit.sf(np.log(0.002 / np.array([1, 3]))) @ [0.3, 0.05])


def test_table_4_and_its_total():
    text = cases.five_storeys([1] * 5) + cases.seismic()
    assert cases.run(text)[0] == pytest.approx({"seismic": cases.TABLE_4_TOTAL}, rel=0.005)
    assert cases.outputs(text, *(f"seismic_failure{i}" for i in range(1, 6))) == pytest.approx(
        cases.TABLE_4, rel=0.01
    )


def test_the_limit_follows_the_posterior_under_real_motions():
    suite, damaged = cases.seismic(real_motions=True), cases.PATTERNS["DP1"]
    intact, known = (cases.run(cases.five_storeys(each) + suite)[0]["seismic"] for each in ([1] * 5, damaged))
    learned = cases.run(cases.five_storeys() + suite, cases.modal_records(damaged, seed=0, count=10))[0]
    assert learned["seismic"] == pytest.approx(known, rel=0.03)
    assert known > 1.5 * intact


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.3 }", "0.99 }", "add up to 1.04"),
        ("*.csv", "*.at2", "there is no file"),
        ("*.csv", "0.csv", "at least 3 motions"),
        ("[4, 3, 3]", "[4, 3]", "one for each of drift1"),
        ("heights = [4, 3, 3]", 'responses = ["velocity1"]', "not a displacement"),
        ('seismic.motions = ["*.csv"]', "", "seismic.motions"),
    ],
)
def test_mistakes_are_named(old, new, message, folder):
    with pytest.raises(InputError, match=message):
        build(FRAME + SEISMIC.replace(old, new), folder=folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0.1\n0.02,0.2\n", "states no unit"),
        ("t,a [g]\n0,0.1\n0.02,0.2\n0.1,0\n", "not evenly spaced"),
        ("t [ms],a [g]\n0,0.1\n20,0.2\n", "in seconds"),
        ("t,a [g]\n0,0.1\n0.02,nan\n", "must be finite"),
        ("t,a [kg]\n0,0.1\n0.02,0.2\n", "kg"),
        ("t;a [g]\n0;1,200\n1;2,500\n", "need not be decimal"),
        ("", "two columns"),
    ],
)
def test_a_bad_motion_is_named(text, message, folder):
    (folder / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv: .*{message}"):
        build(FRAME + SEISMIC, folder=folder)


@pytest.mark.parametrize(
    "saved",
    [
        b"Zeit [s];a [g]\r\n0;0,5\r\n0,02;-1,25E-1\r\n",
        b'# Station 4 (east)\n"t [s]","a [g]"\n"0","0.5",\n"0.02","-0.125",\n',
        "t [s]\ta [g]\n0\t0.5\n.02\t-.125\n".encode("utf-16"),
    ],
    ids=["decimal commas", "remarks and quotes", "utf-16"],
)
def test_a_motion_as_spreadsheets_save_it(saved, tmp_path):
    (tmp_path / "a.csv").write_bytes(saved)
    (motion,) = read_motions(["a.csv"], None, Context(folder=tmp_path, conversion=conversion))
    assert (motion.step, *motion.samples / 9.80665) == pytest.approx((0.02, 0.5, -0.125))
