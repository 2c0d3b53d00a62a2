"""The rule for stopping, on runs whose errors fall as the root of their length."""

import numpy as np
import pytest

from dppreg.engine.diagnostics import MCSE_TARGET, RHAT_TARGET, Precision
from dppreg.engine.stopping import BUDGET, CHEAP_SECONDS, Outlay, check_run, growth


def precision(mcse, rhat=1.0, long_enough=True):
    converged = long_enough and mcse <= MCSE_TARGET and rhat <= RHAT_TARGET
    errors = np.array([0.0, mcse])
    return Precision(errors, errors + 100, np.array([1.0, rhat]), 4, 1000, converged)


def finish(needed, rhat=1.0, **parts):
    """The seconds and own error of a run that meets the target after `needed` seconds."""
    spent = 0.01
    for _ in range(30):
        own = MCSE_TARGET * np.sqrt(needed / spent)
        mcse = np.linalg.norm([own, *parts.values()])
        factor = growth(precision(mcse, rhat), spent, BUDGET - spent, **parts)
        if factor == 1:
            return spent, own
        spent *= factor
    raise AssertionError("It never stopped.")


@pytest.mark.parametrize("needed", [1.2, 3, 20, 60])
def test_a_dear_run_stops_soon_after_the_target(needed):
    assert needed < finish(needed)[0] < 1.5 * needed


@pytest.mark.parametrize("needed", [0.002, 0.03, 0.08])
def test_a_cheap_run_goes_on_to_a_smaller_error(needed):
    spent, error = finish(needed)
    assert 0.0025 < error <= 0.003 and spent <= CHEAP_SECONDS


def test_the_smaller_error_is_given_up_when_it_is_no_longer_cheap():
    assert 1 <= finish(0.5)[0] <= CHEAP_SECONDS


@pytest.mark.parametrize(("needed", "rhat"), [(1e4, 1.0), (0.01, 1.2), (0.01, np.nan)])
def test_a_run_that_does_not_converge_takes_the_budget(needed, rhat):
    assert 0.9 * BUDGET < finish(needed, rhat)[0] <= BUDGET * (1 + 1e-12)


def test_a_run_too_short_to_tell_goes_on():
    assert growth(precision(0.001, long_enough=False), 5.0, 50.0) > 1


def test_a_fixed_error_is_allowed_for_but_not_chased():
    assert np.hypot(finish(5, fixed=0.005)[1], 0.005) < MCSE_TARGET
    assert finish(5, fixed=0.05)[0] < 20


def test_a_tolerated_error_need_only_meet_the_target():
    assert finish(0.002, tolerated=0.008)[0] == pytest.approx(finish(0.002)[0])


COSTS = {"step": Outlay(1e-5, 8), "chain": Outlay(1e-2, 100)}


@pytest.mark.parametrize(
    ("chains", "steps", "costs", "message"),
    [
        (4, 10**12, {}, "steps=1,000,000,000,000 .* more than 24 hours"),
        (4, 10**400, {}, "more than 24 hours"),
        (10**6, None, {}, "chains=1,000,000 would use up"),
        (10**6, 10**5, {}, "chains=1,000,000 would take"),
        (10**400, None, {}, "memory.* fewer chains"),
        (4, 10**6, {"step": Outlay(1e-5, 1e9)}, "steps=1,000,000 .* memory"),
    ],
    ids=range(6),
)
def test_endless_and_oversized_runs_are_refused(chains, steps, costs, message):
    with pytest.raises(ValueError, match=message):
        check_run(chains, steps, 24, **COSTS | costs)


def test_the_hours_are_the_callers():
    check_run(4, 10**6, 24, **COSTS)
    with pytest.raises(ValueError, match="hours"):
        check_run(4, 10**6, 0.01, **COSTS)
