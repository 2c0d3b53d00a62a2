"""Blocks: many correlated terms, each unlikely, that share a probability worth knowing.

A thousand copies of a marker that is surely in the model have 0.001 each. An error that
is negligible for any one of them can be all of the block's probability, and few of them
are in more than a draw or two. So what is known of such terms is pooled by block.
"""

import numpy as np

from dppreg.engine.problem import Problem
from dppreg.support.types import Floats, Ints

#: A term less likely than this could be wholly wrong within the target for errors.
RARE = 0.01
#: The correlation of near copies. Among terms that differ more, the data favour a few.
NEAR_COPY = 0.9
#: A block of more terms than this is large: its terms' errors say little of its own.
LARGE = 100
#: Rare terms are picked at random, so many to a unit of probability and so many at most.
#: A block is where three of them are near each other: one of 0.2 is all but sure to be.
_PICKS, _MOST_PICKS, _LEAST_NEAR = 50, 1000, 3
#: Terms to one pass, so that wide data are not copied whole.
_CHUNK = 2048


def find_blocks(problem: Problem, probs: Floats, least: float = NEAR_COPY) -> Ints:
    """Each term's block, numbered from 1, or 0 if it is in none.

    A block has all the terms whose correlation with its centre is `least` or more.
    """
    blocks, rare = np.zeros(len(probs), dtype=np.intp), probs.clip(0) * (probs < RARE)
    count = min(int(_PICKS * rare.sum()), _MOST_PICKS)
    if count < _LEAST_NEAR:
        return blocks
    rng = np.random.default_rng(0)
    picks = np.unique(rng.choice(len(rare), count, p=rare / rare.sum()))
    near, centres = correlations(problem, picks, picks, least) >= least, []
    while (sizes := near.sum(axis=1)).max() >= _LEAST_NEAR:
        centres.append(picks[sizes.argmax()])
        near[:, near[sizes.argmax()]] = False
    for first in range(0, len(probs) if centres else 0, _CHUNK):
        terms = np.arange(first, min(first + _CHUNK, len(probs)))
        near = correlations(problem, np.array(centres), terms, least) >= least
        blocks[terms] = (1 + near.argmax(axis=0)) * near.any(axis=0)
    return blocks


def correlations(problem: Problem, first: Ints, second: Ints, least: float) -> Floats:
    """The terms' first canonical correlations. Those below `least` are upper bounds."""
    space, R = problem.space, problem.kernel.correlation
    cross = R.block(space.columns(first.tolist()), space.columns(second.tolist()))
    heights, widths = np.diff(space.starts)[first], np.diff(space.starts)[second]
    if cross.shape == (len(first), len(second)):
        return np.minimum(np.abs(cross), 1)
    # A term's columns are orthonormal, so it is a block's largest singular value.
    tops, lefts = np.cumsum(heights) - heights, np.cumsum(widths) - widths
    sizes = np.sqrt(np.add.reduceat(np.add.reduceat(cross**2, tops), lefts, axis=1))
    for height in np.unique(heights[heights > 1]):
        for width in np.unique(widths[widths > 1]):
            alike = (heights == height)[:, None] & (widths == width)
            i, j = np.nonzero(alike & (sizes >= least))
            rows = tops[i, None, None] + np.arange(height)[:, None]
            blocks = cross[rows, lefts[j, None, None] + np.arange(width)]
            sizes[i, j] = np.linalg.svd(blocks, compute_uv=False)[:, 0]
    return np.minimum(sizes, 1)
