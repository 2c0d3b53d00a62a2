"""How long chains run: the one rule for stopping them, and the runs that are refused.

Time is in nominal seconds of one core, so a seed gives the same run on any machine.
"""

from typing import Any, NamedTuple

import numpy as np

from dppreg.engine.diagnostics import MCSE_TARGET, RHAT_TARGET, Precision
from dppreg.support.memory import require_room
from dppreg.support.types import Floats

DEFAULT_CHAINS = 4
#: For a whole fit, when `steps` is not given.
BUDGET = 90.0
#: Nobody minds waiting this long for errors well below the target.
CHEAP_SECONDS = 1.5
#: An error is itself estimated. Aiming beyond the length that it asks for often saves a
#: round, and stopping at the first error below the target would favour underestimates.
_OVERSHOOT = 1.35


def tolerance(seconds: float) -> float:
    """The error to settle for, if a smaller one would take this long."""
    return MCSE_TARGET * (0.3 if seconds < CHEAP_SECONDS else 0.97)


def growth(
    precision: Precision,
    spent: float,
    left: float,
    *,
    fixed: Floats | float = 0.0,
    tolerated: Floats | float = 0.0,
) -> float:
    """How many times as long to make a run that has cost `spent`; 1 to stop.

    The longer run costs at most `left` more, if its steps cost what they have so far.

    Parameters
    ----------
    fixed
        The part of each error that no longer run would lessen.
    tolerated
        The part that need only meet the target, however cheap the run: such as that of
        estimated hyperparameters, which falls slowly.
    """
    if left < 0.1 * spent or left <= 0:
        return 1.0
    spent = max(spent, 1e-9)
    variance, enough = precision.mcse**2 - np.square(fixed), tolerance(np.inf)
    # Variances fall in proportion to the length.
    if not precision.rhat.max() <= RHAT_TARGET:
        factor = np.inf
    elif precision.mcse.max() < enough:
        factor = 1.0 if precision.converged else 2.0  # too short to tell
    else:
        allowed = enough**2 - np.minimum(fixed, 0.65 * enough) ** 2
        factor = _beyond(np.max(variance / allowed))
    if 1.5 * spent < CHEAP_SECONDS:
        wish = _beyond(np.max(variance - np.square(tolerated)) / tolerance(spent) ** 2)
        factor = max(factor, min(wish, CHEAP_SECONDS / spent))
    # A short run says little about the length that is needed.
    return min(factor, 6.0 if spent < CHEAP_SECONDS else 2.0, 1 + left / spent)


def _beyond(ratio: Any) -> float:
    return float(_OVERSHOOT * ratio) if ratio > 1 else 1.0


class Outlay(NamedTuple):
    """The least nominal seconds that something takes, and the bytes that it keeps."""

    seconds: float
    bytes: float


def check_run(
    chains: int, steps: int | None, max_hours: float, *, step: Outlay, chain: Outlay
) -> None:
    """Refuse a run that could not end in `max_hours`, or would not fit in memory.

    `step` is for one step of one chain, and `chain` for what one needs however short.
    """
    # A larger integer may not convert to a float.
    count, length = min(chains, 10**30), min(steps or 0, 10**30)
    require_room(count * chain.bytes, f"chains={chains:,}", "Use fewer chains.")
    if steps is None:
        if count * chain.seconds > BUDGET:
            raise ValueError(
                f"chains={chains:,} would use up the time allowed for sampling before "
                "they had warmed up. Use fewer chains."
            )
        return
    run = f"steps={steps:,} with chains={chains:,}"
    remedy = "Use fewer, or leave both out to run until the errors are small."
    if count * (chain.seconds + length * step.seconds) > 3600 * max_hours:
        raise ValueError(f"{run} would take more than {max_hours:g} hours. {remedy}")
    require_room(count * (chain.bytes + length * step.bytes), run, remedy)
