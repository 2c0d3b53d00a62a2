"""When a run is long enough."""

from dppreg.engine.diagnostics import MCSE_TARGET

#: A run goes on to this error for as long as that is cheap.
MCSE_AIM = 0.003
CHEAP_SECONDS = 6.0


def growth(error: float, spent: float, budget: float) -> float:
    """How many times as long to make a run that has this error; 1 to stop.

    Examples
    --------
    >>> growth(0.002, spent=0.1, budget=60), growth(0.006, spent=9, budget=60)
    (1.0, 1.0)
    >>> growth(0.3, spent=0.1, budget=60), growth(0.3, spent=30, budget=60)
    (4.0, 2.0)
    """
    factor = 1.0
    # An error is itself estimated, so we stop well inside the target.
    for goal, seconds in (MCSE_AIM, CHEAP_SECONDS), (0.7 * MCSE_TARGET, budget):
        if error > goal:
            # Errors fall as the root of the length. A margin often saves a round.
            factor = max(factor, min(1.15 * (error / goal) ** 2, seconds / spent))
    return min(max(factor, 1.2), 4.0) if factor > 1.1 else 1.0
