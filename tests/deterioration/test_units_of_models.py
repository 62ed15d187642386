"""A channel in another size of unit than the model's own would give a wrong number, and no alert."""

import pytest
from deterioration.helpers import session

from shm_daemon.errors import InputError

CORE = 'observe.chloride = { of = "concentration(depth)", sd = 0.2 }'
ANY_UNIT = "\nparameters.surface_chloride = 0.5\nparameters.threshold = 0.05"


def pier(body, depth="mm", chloride="kg/m³"):
    channels = f'channels.depth.unit = "{depth}"\nchannels.chloride.unit = "{chloride}"'
    return session(f'{channels}\n[models.pier]\ntype = "chloride"\n{body}')


@pytest.mark.parametrize(
    ("body", "units", "complaint"),
    [
        (
            CORE,
            {"depth": "cm"},
            r"observe.chloride.of: depth is in cm, but concentration.depth is in mm.*= 10 ",
        ),
        (CORE, {"chloride": "g/m3"}, "chloride is in g/m3, but concentration is in kg/m3.*0.001"),
        ('observe.depth = { of = "actual_cover", sd = 0.1 }', {"depth": "in"}, "actual_cover is in mm.*25.4"),
        ('define.cover = "depth"', {"depth": "m"}, "define.cover: depth is in m"),
        ('limits.deep.margin = "2 - concentration(depth)"', {"depth": "m"}, "limits.deep: depth is in m"),
    ],
)
def test_it_is_refused_with_the_scale_that_mends_it(body, units, complaint):
    with pytest.raises(InputError, match=complaint):
        pier(body, **units)


@pytest.mark.parametrize(
    ("body", "units"),
    [
        (CORE, {}),
        (CORE.replace("(depth)", "(10 * depth)"), {"depth": "cm"}),
        (CORE + ANY_UNIT, {"chloride": "%"}),
    ],
)
def test_its_own_unit_a_conversion_and_another_kind_of_unit_are_taken(body, units):
    assert "chloride" in pier(body, **units).monitor.structure.models["pier"].observations
