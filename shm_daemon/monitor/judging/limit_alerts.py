"""When a limit's alert fires, and when it resolves without flapping."""

from collections.abc import Callable

from shm_daemon.monitor.judging.assessor import Assessor
from shm_daemon.monitor.judging.limits import LimitEvents
from shm_daemon.plugin import Notice
from shm_daemon.reliability.probability import Probability

_CLEAR_BY = 0.2
_QUIET_ASSESSMENTS = 3


class LimitAlerts:
    def __init__(self, notify: Callable[[Notice], None], assess_every: int) -> None:
        self._notify, self._quiet = notify, _QUIET_ASSESSMENTS * assess_every
        self.breached: dict[str, int] = {}
        """By limit whose alert is firing, when it was last under its level."""

    def judge(
        self, assessor: Assessor, limit: LimitEvents, deliberate: bool, cause: Callable[[], str]
    ) -> None:
        """`deliberate`: it follows an inspection or an action, and so may clear the alert at once."""
        if (level := limit.limit.alert_beta) is None:
            return
        name, (worst, horizon) = limit.name, assessor.worst_ahead(limit)
        if worst.beta < level:
            if name not in self.breached:
                self._notify(Notice(name, True, f"{_describe(limit, worst, horizon)} {cause()}".strip()))
            self.breached[name] = assessor.now
        elif name in self.breached:
            waited = deliberate or assessor.now - self.breached[name] >= self._quiet
            if waited and _clear_of(level, worst):
                del self.breached[name]
                self._notify(Notice(name, False, _describe(limit, worst, horizon)))


def breach(assessor: Assessor, limit: LimitEvents) -> str | None:
    """What the limit's alert would say, if it would fire."""
    worst, horizon = assessor.worst_ahead(limit)
    return _describe(limit, worst, horizon) if worst.beta < (limit.limit.alert_beta or 0.0) else None


def _clear_of(level: float, worst: Probability) -> bool:
    """Whether an index is far enough above its alert level that noise will not bring it back."""
    highest = Probability(0.0).beta
    return worst.beta >= min(level + max(_CLEAR_BY, min(3 * worst.beta_error, 1.0)), highest)


def _describe(limit: LimitEvents, found: Probability, horizon: float) -> str:
    settings = limit.limit.settings
    when = f"in {horizon:.3g} years" if horizon else "now"
    level = (
        f"an index under {settings.alert_below_beta:g}"
        if settings.alert_above_probability is None
        else f"a probability over {settings.alert_above_probability:g}"
    )
    return (
        f"{limit.name} has a probability of {found.reported:.3g} (index {found.beta:.2f}, {settings.period}) "
        f"{when}; the alert is for {level}."
    )
