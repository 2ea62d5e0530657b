"""Gauss's three-point rule for a set of weighted points."""

import numpy as np
from jax import Array

from lvjax.numerics import xp

POINTS = 3


def gauss_nodes(points: Array, masses: Array) -> Array:
    """The nodes of the rule that sums each polynomial up to degree 5 as these masses do.

    The masses add up to 1, and at least three distinct points must have some. The nodes are the roots
    of the third orthogonal polynomial, in closed form, so that they trace with no loop and no solver.
    """
    x = points - (mean := masses @ points)
    first = masses @ x**2
    lean = masses @ x**3 / first
    quadratic = (x - lean) * x - first
    norm = masses @ quadratic**2
    second, tilt = norm / first, masses @ (x * quadratic**2) / norm
    # The eigenvalues of the matrix with (0, lean, tilt) on its diagonal, and the square roots of
    # `first` and `second` beside it.
    centre = (lean + tilt) / 3
    a, b, c = -centre, lean - centre, tilt - centre
    radius = xp.sqrt((a * a + b * b + c * c + 2 * (first + second)) / 6)
    cosine = (a * b * c - a * second - c * first) / (2 * radius**3)
    angle = xp.arccos(xp.clip(cosine, -1 + 1e-15, 1 - 1e-15))
    return mean + centre + 2 * radius * xp.cos((angle + 2 * np.pi * np.array([1, 2, 0])) / 3)


def lagrange_basis(nodes: Array, points: Array) -> Array:
    """Row k is the quadratic that is 1 at node k and 0 at the other two, at each of the points."""
    own, one, other = (nodes[np.roll(np.arange(POINTS), n), None] for n in range(POINTS))
    return (points[None] - one) * (points[None] - other) / ((own - one) * (own - other))
