"""The geometry for drawing a certificate's gradients in two dimensions."""

import numpy as np


def plane_of(gradients: np.ndarray, zeta: np.ndarray) -> np.ndarray:
    """(n, 2) orthonormal directions in which the gradients spread most; the axes if n <= 2.

    A ζ that is long enough to see is the first direction. Otherwise a hull that misses the origin
    could seem to hold it.
    """
    size = gradients.shape[1]
    if size <= 2:
        return np.eye(size, 2)
    length = np.linalg.norm(zeta)
    visible = length > 1e-3 * np.linalg.norm(gradients, axis=1).max()
    first = zeta / length if visible else _principal(gradients)
    second = _principal(gradients - np.outer(gradients @ first, first))
    # If the gradients lie on one line, `second` is arbitrary, and may not be orthogonal to it.
    basis = np.linalg.qr(np.stack([first, second], axis=1))[0]
    return basis * np.sign(basis[:, 0] @ first)


def _principal(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.svd(vectors, full_matrices=False)[2][0]


def convex_hull(points: np.ndarray) -> np.ndarray:
    """The corners of the hull of (K, 2) points, anticlockwise, by Andrew's monotone chain."""
    points = np.unique(points, axis=0)
    if len(points) <= 2:
        return points

    def turns_left(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> bool:
        return bool((b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]))

    def half(ordered: np.ndarray) -> list[np.ndarray]:
        chain: list[np.ndarray] = []
        for point in ordered:
            while len(chain) >= 2 and not turns_left(chain[-2], chain[-1], point):
                chain.pop()
            chain.append(point)
        return chain[:-1]

    return np.array(half(points) + half(points[::-1]))
