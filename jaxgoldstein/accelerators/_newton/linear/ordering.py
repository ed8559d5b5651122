"""Orders a symmetric pattern as a narrow band or a dissection, with a dense border."""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxgoldstein.accelerators._newton.linear.dissection import LEAF, levels_of
from jaxgoldstein.accelerators._newton.linear.layout import Ordering

BORDER_DEGREES = (np.inf, 16, 4)  # in medians: a node with more neighbours may go to the border
# A dissection takes seconds to compile, so it must save much of a factor that takes long.
LEAST_NANOSECONDS, LEAST_GAIN = 2e7, 1.5


def dense(size: int) -> Ordering:
    return Ordering(np.arange(0), np.arange(size), sparse.coo_array((0, 0)))


def diagonal(size: int) -> Ordering:
    return Ordering(np.arange(size), np.arange(0), sparse.eye_array(size, format="coo"))


def best_ordering(pattern: sparse.csr_array, is_full: np.ndarray, product: float) -> Ordering:
    """The cheapest of a few. Rows that are full go to the border, whatever `pattern` has there."""
    size = is_full.size
    pattern = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size, dtype=bool))
    degrees, options = np.diff(pattern.indptr), [dense(size)]
    for limit in {min(k * np.median(degrees), degrees.max()) for k in BORDER_DEGREES}:
        in_border = is_full | (degrees > limit)
        band, border = np.flatnonzero(~in_border), np.flatnonzero(in_border)
        if band.size:
            inner = pattern[band][:, band]
            order = reverse_cuthill_mckee(inner, symmetric_mode=True)
            options.append(Ordering(band, border, inner.tocoo()))
            options.append(Ordering(band[order], border, inner[order][:, order].tocoo()))
    best = min(options, key=lambda ordering: ordering.cost(product))
    for option in options[1::2]:
        if best.cost(product) > LEAST_NANOSECONDS and option.width > LEAF / 2:
            tree = dataclasses.replace(option, levels=levels_of(option.pattern))
            best = tree if LEAST_GAIN * tree.cost(product) < best.cost(product) else best
    return best
