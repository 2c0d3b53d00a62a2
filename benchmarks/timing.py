"""Timing, shared by the benchmarks."""

import time


def best_time(function, repeats=3):
    """The shortest of `repeats` calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
