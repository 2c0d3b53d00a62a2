"""What a report shows of a fit beyond the result's public names."""

from dataclasses import dataclass

from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class Facts:
    """The setting of a fit, in plain values.

    Attributes
    ----------
    columns
        The labels of each term's columns.
    statuses
        For each hyperparameter: estimated, fixed, integrated out and so on.
    log_models, counted
        The log of the number of allowed models, and whether that is exact.
    y, offset, weights
        What the evidence is the evidence of.
    chains, steps
        Zero unless the posterior was sampled.
    """

    formula: str | None
    response: str
    prior: str
    intercept: bool
    columns: dict[str, list[str]]
    always: list[str]
    max_size: int | None
    statuses: dict[str, str]
    n_missing: int
    log_models: float
    counted: bool
    y: Floats
    offset: Floats | None
    weights: Floats | None
    chains: int
    steps: int
