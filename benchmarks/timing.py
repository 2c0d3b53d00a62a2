"""Time, memory and tables, shared by the benchmarks."""

import sys
import time
from pathlib import Path

from tabulate import tabulate

from dppreg.support import jit

jit.stop_waiting()  # or the first few small fits would be timed as Python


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


def cpu_time(function, repeats=1):
    """The least CPU seconds of `repeats` calls, and the result."""
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), function()
        times.append(time.process_time() - start)
    return min(times), result


def show(rows, *headers):
    print(tabulate(rows, headers, floatfmt=".3g"), end="\n\n", flush=True)
