"""Which of a limit's parameters the evidence has moved most, for its alert to name."""

from collections.abc import Mapping

from shm_daemon.arrays import Array
from shm_daemon.monitor.learning.binding import Binding
from shm_daemon.monitor.learning.scope import Reads

_MOST_NAMED = 2
_CLEAR = 3.0
"""Deviations of the posterior, from the prior's median."""


def what_moved(binding: Binding, reads: Reads, summaries: Mapping[str, Array]) -> list[str]:
    """`summaries` hold each parameter's mean, deviation and quantiles."""
    found = []
    for name in summaries.keys() & set(reads.parameters):
        (_, sd, _, median, _), (_, prior_sd, _, expected, _) = (
            summaries[name],
            binding.layout.prior_summaries[name],
        )
        if abs(median - expected) > _CLEAR * sd:
            words = binding.plugin.moved(name, float(median / expected - 1)) if expected else None
            plain = f"{name} is now {median:.3g} ± {sd:.2g}, where {expected:.3g} was expected."
            found.append((-abs(median - expected) / prior_sd, words or plain))
    return [words for _, words in sorted(found)[:_MOST_NAMED]]
