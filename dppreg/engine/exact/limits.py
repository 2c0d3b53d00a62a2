"""Refuse a sum that would not end."""

from dppreg.engine.tasks import Runner
from dppreg.priors.space import ModelSpace
from dppreg.support.wording import counted, huge_count

_LATER = (
    "This needs further passes over {models} models, which would take {time}: more "
    "than the fit's max_hours. Fit again with a larger max_hours, or fewer models."
)
FIT = (
    "method='exact' would sum over {models} models, which is too many: it would take "
    "{time}. Use method='mcmc', limit the models with max_size, or fix the "
    "hyperparameters. To insist, "
)


def refuse_if_endless(
    space: ModelSpace, seconds: float, runner: Runner, message: str = _LATER
) -> None:
    """Raise if so many nominal seconds of one core would overrun `max_hours`."""
    if seconds <= 3600 * runner.max_hours:
        return
    workers = runner.workers(seconds)
    if (hours := seconds / workers / 3600) > runner.max_hours:
        time = f"{_duration(hours)} on {counted(workers, 'core')}"
        models = huge_count(space.log_count, space.count_is_exact)
        raise ValueError(message.format(models=models, time=time))


def _duration(hours: float) -> str:
    if hours > 1e12:
        return "more than a hundred million years"
    for unit, length in (
        ("years", 8766),
        ("days", 24),
        ("hours", 1),
        ("minutes", 1 / 60),
    ):
        if hours >= 2 * length:
            return f"about {float(f'{hours / length:.2g}'):,.0f} {unit}"
    return f"about {3600 * hours:.2g} seconds"
