"""The marine pier, and its probabilities by brute-force sampling, for a test and the validation page."""

import re

from shm_simulators.marine_pier import MarinePier

PIER = re.sub(r"(?m)^limits\..*", "", MarinePier().structure().partition("[plan]")[0])
"""The scenario's file, with the default limits, which have no alert, and no plan."""
CORE = [{"depth": 10 + 20 * i, "chloride": value} for i, value in enumerate([4.6, 3.4, 2.3, 1.5, 0.9])]
COLUMNS = [(limit, years) for years in (0, 20) for limit in ("initiation", "cracking", "section_loss")]
REFERENCE = {
    "No evidence": ([{}], (0.148, 0.0835, 0.0062, 0.211, 0.167, 0.0446)),
    "Rank I": ([{"rank": "I"}], (0.0741, 0.0181, 0, 0.142, 0.0967, 0.0049)),
    "Rank II": ([{"rank": "ii"}], (1, 0.650, 0.0040, 1, 0.956, 0.252)),
    "Rank III": ([{"rank": 3}], (1, 0.943, 0.0494, 1, 0.993, 0.609)),
    "Core": (CORE, (0.314, 0.104, 0.0028, 0.611, 0.419, 0.0648)),
    "Core and rank I": ([*CORE, {"rank": "I"}], (0.225, 0.0353, 0, 0.560, 0.350, 0.0196)),
}
"""By name, the records at age 30 and the probability for each of `COLUMNS`."""
