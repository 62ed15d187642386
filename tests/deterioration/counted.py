"""Models on a logger's own counts, whose stress factor or exponent is uncertain."""

SECONDS = 365.25 * 86400
LOGGER = """
channels = { c_range.unit = "MPa", c_count = {}, c_seconds = {} }
[models.weld]
cycles = "c"
parameters.load_error = 0
"""
FATIGUE = LOGGER + 'type = "fatigue"\ncategory = 71\n'
CRACK = f"""{LOGGER}type = "crack-growth"
critical_size = 20
path_sd = 0
parameters.stress_range = 40
parameters.cycle_rate = 0
parameters.initial_size = 1
"""
FACTOR = 'parameters.stress_factor = { dist = "lognormal", mean = 1, sd = 0.4 }\n'
MODELS = {
    "cut-off": FATIGUE + FACTOR,
    "no cut-off": FATIGUE + FACTOR + "cutoff = inf",
    "crack": CRACK + 'parameters.log_c = -29\nparameters.exponent = { dist = "normal", mean = 3, sd = 0.3 }',
}
SPECTRA = {"wide": {2.0: 1e7, 20.0: 1e5, 90.0: 1e3, 300.0: 1.0}, "narrow": {35.0: 1e4}}
"""By range in MPa, the cycles in a year."""


def count(weld, years, spectrum):
    for year in years:
        for size, cycles in spectrum.items():
            weld.feed(age=year, c_range=size, c_count=cycles, c_seconds=SECONDS)


def plugin_of(weld):
    return weld.monitor.pipeline.models["weld"].plugin
