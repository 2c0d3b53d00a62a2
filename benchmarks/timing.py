"""Time and memory, shared by the benchmarks."""

import sys
import time
from pathlib import Path


def best_time(function, repeats=3):
    """The shortest of `repeats` calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_kb():
    """Of this process, on Linux. getrusage would start from the peak of its parent."""
    if sys.platform != "linux":
        return float("nan")
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
