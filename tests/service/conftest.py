import pytest
from formulas import model_text, normal
from services import Mosquitto, any_broker

BEAM = model_text(
    f"""particles = 500
    parameters.x = {normal(10, 1)}
    parameters.load = {normal(9, 1)}
    observe.y = {{ of = "x", sd = 0.5 }}
    observe.core = {{ of = "x", sd = 0.1 }}
    limits.g = {{ margin = "x - load", alert_below_beta = 0 }}""",
    channels='y = { unit = "mm" }\ncore = { inspection = true }',
    top='assess_every = "1 h"',
)


@pytest.fixture
def beam(tmp_path):
    (path := tmp_path / "beam.toml").write_text(BEAM)
    return path


@pytest.fixture
def broker(tmp_path):
    with any_broker(tmp_path / "broker") as running:
        yield running


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "broker") as running:
        yield running
