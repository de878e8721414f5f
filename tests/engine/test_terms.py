"""Each term against its dense design."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.effects.blocks import Block
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import SpellColumns
from lsrem_jax.problem.tabulation import term_of
from tests.engine.dense import on_cells

INTERVALS, NODES, LEVELS = 3, 4, 5
WHOLE = (INTERVALS, NODES, NODES)
CELLS = Cells(np.array([0, 3, 1, 2, 3, 0]), np.array([1, 0, 3, 1, 2, 2]))
PAIRS = len(CELLS.sender)
#: Every way in which an array can vary over (interval, sender, receiver).
SHAPES = list(itertools.product(*((1, size) for size in WHOLE)))


def of_block(shape, kind, factor_shape=None):
    """A term as a formula would make it, and its (coefficient, pair, interval) design."""
    random, labels = np.random.default_rng(0), tuple("abcde")
    factor = None if factor_shape is None else random.normal(size=factor_shape)
    if kind == "columns":
        design = random.normal(size=(LEVELS, *shape))
        block = Block("x", "fixed", labels, columns=design, factor=factor)
    else:
        index = random.integers(LEVELS, size=shape, dtype=np.int32)
        design = np.equal.outer(np.arange(LEVELS), index).astype(float)
        block = Block("g", "random", labels, index=index, factor=factor, both_ends=kind == "nodes")
    design = np.broadcast_to(design, (LEVELS, *WHOLE))
    if kind == "nodes":
        # Each node is its own level wherever a formula uses both ends, so no entry is 2.
        index[:] = np.arange(NODES)[:, None]
        own = np.eye(LEVELS, NODES)[:, None]
        design = np.broadcast_to(own[..., None] + own[:, :, None], design.shape)
    return term_of(block, CELLS), on_cells(design * (1 if factor is None else factor), CELLS)


def dyads():
    term = term_of(Block("dyad", "random", ()), CELLS)
    return term, np.eye(PAIRS)[:, :, None].repeat(INTERVALS, 2)


TERMS = {
    f"{kind} {shape}": of_block(shape, kind) for kind in ("columns", "levels") for shape in SHAPES
} | {
    "columns times a factor": of_block((INTERVALS, 1, 1), "columns", (1, NODES, NODES)),
    "levels times a factor": of_block((1, NODES, 1), "levels", (INTERVALS, 1, 1)),
    "levels of both nodes": of_block((1, NODES, 1), "nodes"),
    "levels of both nodes times a factor": of_block((1, NODES, 1), "nodes", WHOLE),
    "dyads": dyads(),
}


def spread(values, shape=(PAIRS, INTERVALS)):
    return np.broadcast_to(values, shape)


@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_its_design_times_its_coefficients(name):
    (term, design), random = TERMS[name], np.random.default_rng(1)
    coefficients = random.normal(size=len(design))
    expected = np.tensordot(coefficients, design, coefficients.ndim)
    assert_allclose(spread(term.at(coefficients, CELLS)), expected)
    variances = np.tensordot(coefficients**2, design**2, coefficients.ndim)
    assert_allclose(spread(term.squared().at(coefficients**2, CELLS)), variances)

    single = CELLS._replace(interval=random.integers(INTERVALS, size=PAIRS))
    found = spread(term.at(coefficients, single), (PAIRS, 1))
    assert_allclose(found[:, 0], expected[np.arange(PAIRS), single.interval])


def test_spells_give_the_likelihood_of_the_event_times():
    """A piecewise constant Poisson process, written out spell by spell."""
    random, cells = np.random.default_rng(3), PAIRS * INTERVALS
    cell = np.repeat(np.arange(cells), random.integers(1, 4, cells))
    share = random.random(len(cell))
    share /= np.bincount(cell, share)[cell]
    values, events = random.normal(size=(2, len(cell))), random.poisson(2, len(cell))
    counts = np.bincount(cell, events).reshape(PAIRS, INTERVALS)
    term = SpellColumns(False, cell, share, values, values @ events, counts)
    coefficients = np.array([0.7, -0.4])

    def log_mean(by):
        rates = np.exp((coefficients + by) @ values)
        return np.log(np.bincount(cell, share * rates)).reshape(counts.shape)

    def timing(by):
        return (coefficients + by) @ values @ events - np.sum(counts * log_mean(by))

    def slope(function, h=1e-4):
        return lambda at: np.array(
            [(function(at + h * axis) - function(at - h * axis)) / (2 * h) for axis in np.eye(2)]
        )

    @jax.jit
    def ask(term, coefficients):
        linear = term.linearised(coefficients).at(coefficients, CELLS)
        return term.at(coefficients, CELLS), linear, *term.timing(coefficients)

    at, linear, value, gradient, curvature = ask(term, coefficients)
    assert_allclose(at, log_mean(0))
    assert_allclose(linear, np.tensordot(coefficients, slope(log_mean)(0), 1), atol=1e-7)
    assert_allclose(value, timing(0))
    assert_allclose(gradient, slope(timing)(0), rtol=1e-6)
    assert_allclose(curvature, -slope(slope(timing))(0), rtol=1e-5)
