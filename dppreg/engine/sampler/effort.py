"""When a run is long enough."""

#: A run has converged when no inclusion probability has a larger standard error.
MCSE_TARGET = 0.01
#: A run goes on to this error for as long as that is cheap.
MCSE_AIM = 0.0025
CHEAP_SECONDS = 6.0
#: Nor may any R-hat be larger than this.
RHAT_TARGET = 1.05


def growth(error: float, spent: float, budget: float) -> float:
    """How many times as long to make a run that has this error; 1 to stop.

    Examples
    --------
    >>> growth(0.002, spent=0.1, budget=60), growth(0.008, spent=9, budget=60)
    (1.0, 1.0)
    >>> growth(0.3, spent=0.1, budget=60), growth(0.3, spent=30, budget=60)
    (4.0, 2.0)
    """
    # Errors fall as the root of the length. A margin saves a round now and then.
    needed = [
        1.1 * (error / goal) ** 2 if error > goal else 0
        for goal in (MCSE_AIM, MCSE_TARGET)
    ]
    factor = max(min(needed[0], CHEAP_SECONDS / spent), min(needed[1], budget / spent))
    return min(max(factor, 1.2), 4.0) if factor > 1.1 else 1.0
