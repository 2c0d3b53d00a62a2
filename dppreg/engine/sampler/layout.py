"""The arrays that the compiled chain reads and writes, and their meaning."""

from typing import NamedTuple

import numpy as np

from dppreg.engine.sampler.tableau import EXTRA_ROWS
from dppreg.likelihoods.normal import Form
from dppreg.support import lanes
from dppreg.support.types import Floats, Ints

#: Places in `Walker.counts`. SIZE counts optional terms, COLUMNS all the model's
#: columns, and FORCED those of `always`.
SIZE, COLUMNS, BLOCKS, X_ROWS, K_ROWS, SPECIAL, FORCED = range(7)
#: Rows of `Record.flows`. Of the steps from a base of some size: the chance of ending
#: at the base, and of ending a term above it. Of the drops from a size: those that
#: heredity forbids.
STAYED, GREW, BLOCKED = range(3)


class Density(NamedTuple):
    """The distribution over models: exp(log_a[size] + fit) det(K_model).

    Attributes
    ----------
    X, B
        A row for each column of the data, and of a root of K less its ridge. One
        with empty rows takes no part.
    parent_ends, parents
        Term j needs parents[parent_ends[j] : parent_ends[j + 1]].
    log_a
        By number of optional terms, with one -inf beyond the last.
    keys
        A random integer for each term; a model is known by their sum.
    """

    X: Floats
    y: Floats
    B: Floats
    root_ridge: float
    fit: Form
    starts: Ints
    parent_ends: Ints
    parents: Ints
    always: Ints
    optional: Ints
    max_columns: int
    log_a: Floats
    keys: Ints


class Tuning(NamedTuple):
    """Choices that change how fast a chain mixes, but not what it samples.

    Attributes
    ----------
    rates
        Each term's chance of being among the candidates of a sweep.
    betas
        The ladder of powers, from 1 downwards.
    log_odds
        The prior log odds of a term at power 0.
    length
        Steps to a sweep.
    """

    rates: Floats
    all_terms: bool
    betas: Floats
    log_odds: float
    length: int


class Walker(NamedTuple):
    """The models of a ladder, each in one row of every array, and shared scratch.

    Attributes
    ----------
    held, terms
        Whether each term is in the model; its optional terms in pivot order.
    order, term_at
        The tableau column of each pivot, and the term of each tableau column.
    bonus
        By tableau column, -log(rate) for a one-column term outside the model, and
        -inf for the others.
    special
        The first tableau columns of terms with several columns or with parents.
    """

    held: Ints
    terms: Ints
    counts: Ints
    order: Ints
    term_at: Ints
    bonus: Floats
    special: Ints
    data: Floats
    kernel: Floats
    data_base: Floats
    kernel_base: Floats
    scores: Floats
    scratch: Floats
    #: The generator's state.
    seed: Ints
    #: A running count of arithmetic, in nominal nanoseconds.
    work: Floats


class Record(NamedTuple):
    """What a run leaves: a draw for each sweep, and sums over them.

    Attributes
    ----------
    terms, ends, keys
        Draw i holds the optional terms[ends[i] : ends[i + 1]].
    energies
        By sweep and rung, the log density that is raised to a power.
    chances
        By batch and term, the sum of P(term | the other terms).
    """

    terms: Ints
    ends: Ints
    keys: Ints
    energies: Floats
    chances: Floats
    flows: Floats


def new_walker(density: Density, tuning: Tuning, held: Ints, seed: int) -> Walker:
    """Room for the models in the rows of `held`, which is copied."""
    widths = np.diff(density.starts)
    columns = int(density.starts[-1])
    # Bernstein's inequality leaves the candidates a chance below 1e-21 of not fitting.
    spread = 10 * np.sqrt(tuning.rates @ widths**2) + 34 * widths.max(initial=0)
    columns = min(columns, int(density.max_columns + tuning.rates @ widths + spread))
    blocks = columns // lanes.WIDTH + 1
    width = blocks * lanes.WIDTH
    x_rows = density.X.shape[1]
    k_rows = density.B.shape[1] + (width if density.root_ridge else 0)
    rungs = len(held)

    def floats(rows: int, length: int) -> Floats:
        return lanes.empty(rows, length).reshape(rows, -1)

    def ints(length: int) -> Ints:
        return np.zeros((rungs, length), dtype=np.int64)

    tall = (max(x_rows, k_rows) + EXTRA_ROWS) // lanes.WIDTH + 1
    return Walker(
        held=held.copy(),
        terms=ints(width),
        counts=ints(FORCED + 1),
        order=ints(width),
        term_at=ints(width),
        bonus=floats(rungs, blocks),
        special=ints(width),
        data=floats(rungs, (x_rows + EXTRA_ROWS) * blocks),
        kernel=floats(rungs, (k_rows + EXTRA_ROWS) * blocks),
        data_base=floats(2, blocks).ravel(),
        kernel_base=floats(2, blocks).ravel(),
        scores=floats(1, blocks).ravel(),
        scratch=floats(int(widths.max(initial=0)) + 1, tall).ravel(),
        seed=np.array([seed], dtype=np.uint64),
        work=np.zeros(1),
    )
