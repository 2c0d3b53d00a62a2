"""Run whichever peers the local R has."""

import shutil
import subprocess


def has_r_package(name):
    if shutil.which("Rscript") is None:
        return False
    code = f'quit(status = !requireNamespace("{name}", quietly = TRUE))'
    return subprocess.run(["Rscript", "-e", code], capture_output=True).returncode == 0


def run_r(code):
    """Run R code, and read each line `name value value ...` as a list of floats."""
    done = subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    found = {}
    for name, *words in filter(None, map(str.split, done.stdout.splitlines())):
        try:
            found[name] = [float(word) for word in words]
        except ValueError:
            continue  # a peer's own chatter
    return found
