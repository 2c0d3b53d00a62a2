"""Import an optional dependency, or say how to get it."""

from importlib import import_module
from typing import Any

_DISTRIBUTIONS = {"sklearn": "scikit-learn"}


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        name = _DISTRIBUTIONS.get(top, top)
        raise ImportError(
            f"{purpose} needs {name}: run `pip install {name}`, or install dppreg "
            f"with its [{extra}] extra."
        ) from error
