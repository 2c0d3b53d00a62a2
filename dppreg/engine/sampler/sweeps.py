"""The compiled chain: sweeps of steps on each rung of a ladder of powers.

With thousands of terms a sweep sees only some. The candidates are the model's own
terms, and each other term with its chance `rates[j]`. A model with term j then comes
with a given set of candidates 1 / rates[j] times as often as one without it. Steps
that weigh j by that factor leave the posterior exactly as it is.
"""

import math

from dppreg.engine.sampler import tableau
from dppreg.engine.sampler.layout import (
    BLOCKS,
    COLUMNS,
    FORCED,
    K_ROWS,
    SIZE,
    SPECIAL,
    X_ROWS,
    Density,
    Record,
    Tuning,
    Walker,
)
from dppreg.engine.sampler.moves import (
    add_chances,
    append_columns,
    log_fit_of,
    log_pivots,
    take_steps,
    uniform,
    width_of,
)
from dppreg.support.jit import compiled
from dppreg.support.lanes import WIDTH, store
from dppreg.support.types import Floats, Ints

#: Sweeps after which the tableaus are made afresh, so that rounding cannot build up.
_LIFETIME = 64


@compiled
def _gather(
    A: Floats,
    blocks: int,
    rows: int,
    source: Floats,
    root_ridge: float,
    columns: Ints,
    count: int,
) -> None:
    """Fill a tableau with these columns, each with a row of its own for a ridge."""
    width = blocks * WIDTH
    for b in range((rows + tableau.EXTRA_ROWS) * blocks):
        store(A, b, 0.0)
    for j in range(count):
        at = tableau.TOP * width + j
        for r in range(source.shape[1]):
            A[at + r * width] = source[columns[j], r]
        if root_ridge > 0:
            A[at + (source.shape[1] + j) * width] = root_ridge


@compiled
def _rebuild(density: Density, tuning: Tuning, walker: Walker, m: int) -> None:
    """Draw model m's candidates, and factor its columns from scratch."""
    count, held, term_at = walker.counts[m], walker.held[m], walker.term_at[m]
    terms, columns = (
        walker.terms[m],
        walker.order[m],
    )  # free until the pivots are chosen
    n_always, used = len(density.always), 0
    spare = len(term_at) - 1 - density.max_columns
    for i in range(n_always + len(density.optional)):
        term = density.always[i] if i < n_always else density.optional[i - n_always]
        if i >= n_always and not (tuning.all_terms or held[term]):
            if uniform(walker.seed) >= tuning.rates[term]:
                continue
            spare -= width_of(density, term)
            if spare < 0 and len(term_at) <= density.starts[-1]:
                continue
        for column in range(density.starts[term], density.starts[term + 1]):
            columns[used], term_at[used] = column, term
            used += 1
    blocks, x_rows = used // WIDTH + 1, density.X.shape[1]
    k_rows = density.B.shape[1] + (used if density.root_ridge > 0 else 0)
    count[BLOCKS], count[X_ROWS], count[K_ROWS] = blocks, x_rows, k_rows
    count[SIZE] = count[COLUMNS] = count[SPECIAL] = 0
    data, kernel = walker.data[m], walker.kernel[m]
    _gather(data, blocks, x_rows, density.X, 0.0, columns, used)
    _gather(kernel, blocks, k_rows, density.B, density.root_ridge, columns, used)
    for r in range(x_rows):
        data[(tableau.TOP + r + 1) * blocks * WIDTH - 1] = density.y[r]
    tableau.measure(data, blocks, x_rows, count[COLUMNS])
    tableau.measure(kernel, blocks, k_rows, count[COLUMNS])
    walker.work[0] += 2 * len(density.optional) + used * (x_rows + k_rows + 10)
    for b in range(blocks):
        store(walker.bonus[m], b, -math.inf)
    column = i = 0
    while column < used:
        term = term_at[column]
        width = width_of(density, term)
        if width == 1:
            walker.bonus[m, column] = -math.log(tuning.rates[term])
        if i < n_always:
            append_columns(walker, m, column, width)
        elif held[term]:
            # For now `terms` holds first columns, in the random order that steps need.
            place = int(uniform(walker.seed) * (count[SIZE] + 1))
            terms[count[SIZE]], terms[place] = terms[place], column
            count[SIZE] += 1
        has_parents = density.parent_ends[term + 1] > density.parent_ends[term]
        if i >= n_always and (width > 1 or has_parents):
            walker.special[m, count[SPECIAL]] = column
            count[SPECIAL] += 1
        column, i = column + width, i + 1
    count[FORCED] = count[COLUMNS]
    for i in range(count[SIZE]):
        column, terms[i] = terms[i], term_at[terms[i]]
        append_columns(walker, m, column, width_of(density, terms[i]))


@compiled
def run(
    density: Density,
    tuning: Tuning,
    walker: Walker,
    rungs: Ints,
    record: Record,
    spare_flows: Floats,
    first: int,
    batch_length: int,
    max_work: float,
) -> int:
    """Fill `record`, or stop early at `max_work`; returns the sweeps that were made.

    rungs[i] is the walker's row at power betas[i], and is permuted by exchanges.
    Sweep i is summed into batch (first + i) // batch_length.
    """
    betas = tuning.betas
    for sweep in range(len(record.keys)):
        energies = record.energies[sweep]
        for rung in range(len(betas)):
            m = rungs[rung]
            if not tuning.all_terms or sweep % _LIFETIME == 0:
                _rebuild(density, tuning, walker, m)
            flows = spare_flows if rung else record.flows
            take_steps(density, tuning, walker, m, betas[rung], tuning.length, flows)
            size, k = walker.counts[m, SIZE], walker.counts[m, COLUMNS]
            prior = density.log_a[size] + log_pivots(walker, m, 0)
            fit = log_fit_of(density, walker, m, k)
            energies[rung] = fit + prior - size * tuning.log_odds
        m = rungs[0]
        batch = (first + sweep) // batch_length
        add_chances(density, tuning, walker, m, record.chances[batch])
        end, key = record.ends[sweep], 0
        for i in range(walker.counts[m, SIZE]):
            record.terms[end + i] = walker.terms[m, i]
            key += density.keys[walker.terms[m, i]]
        record.ends[sweep + 1], record.keys[sweep] = end + walker.counts[m, SIZE], key
        # Alternating between even and odd pairs keeps a model going the same way.
        for rung in range((first + sweep) % 2, len(betas) - 1, 2):
            gain = (betas[rung] - betas[rung + 1]) * (
                energies[rung + 1] - energies[rung]
            )
            if uniform(walker.seed) < math.exp(gain):
                rungs[rung], rungs[rung + 1] = rungs[rung + 1], rungs[rung]
        if walker.work[0] > max_work:
            return sweep + 1
    return len(record.keys)
