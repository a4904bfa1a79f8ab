"""A batch of QPs, each on a face of the simplex: only its free tasks may be other than 0."""

from typing import NamedTuple

import numpy as np

from torchmoo._basics.tensors import Array, Mask

# Times the number of tasks: a curvature below this, next to Q's diagonal, is float64's rounding.
_FLAT = 16 * float(np.finfo(np.float64).eps)


class Face(NamedTuple):
    """The points vertex + basisᵀy.

    The vertex is that of the free task r with the least diagonal, and the basis has a row
    (eᵢ − eᵣ)/√Qᵢᵢ for each other free task. So rounding is small next to each task's own size.
    """

    vertex: Array
    basis: Array  # It is padded with rows of zeros.
    curvature: Array  # It is basis Q basisᵀ, padded with the identity.


def face_of(Q: Array, free: Mask) -> Face:
    diagonal = np.where(free, Q.diagonal(0, 1, 2), np.inf)
    count = free.sum(1).max()
    vertices = np.eye(free.shape[1]).take(diagonal.argsort(1)[:, :count], axis=0)
    diagonal.sort(1)
    squares = diagonal[:, 1:count, None]
    basis = (vertices[:, 1:] - vertices[:, :1]) / np.sqrt(squares + (squares <= 0))
    curvature = basis @ Q @ basis.swapaxes(1, 2)
    is_padding = np.isinf(squares[:, :, 0])
    np.einsum("bii->bi", curvature)[...] += is_padding  # This is a view of the diagonals.
    return Face(vertices[:, 0], basis, curvature)


def minimiser_on(face: Face, Q: Array, p: Array) -> Array:
    """The best point in the face's plane. Its entries may be negative."""
    slope = face.basis @ (Q @ face.vertex[:, :, None] + p[:, :, None])
    step = np.linalg.solve(face.curvature, slope).swapaxes(1, 2) @ face.basis
    theta: Array = face.vertex - step[:, 0]
    return theta


def inverse_on(face: Face) -> Array:
    """The inverse of Q on the face's directions. If some are flat, it is the pseudo-inverse."""
    _, basis, curvature = face
    try:
        inverse = np.linalg.inv(curvature)
    except np.linalg.LinAlgError:
        return _pseudo_inverse(basis, curvature)
    M: Array = basis.swapaxes(1, 2) @ (inverse @ basis)
    # The trace of the inverse is at least the inverse of the least curvature.
    is_curved = abs(inverse.diagonal(0, 1, 2)).sum(1) < 1 / (_FLAT * basis.shape[2])
    if not is_curved.all():
        M[~is_curved] = _pseudo_inverse(basis[~is_curved], curvature[~is_curved])
    return M


def _pseudo_inverse(basis: Array, curvature: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(curvature)
    is_flat = (eigenvalues <= _FLAT * basis.shape[2])[:, None, :]
    directions = basis.swapaxes(1, 2) @ vectors
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    # A division by infinity leaves a direction out.
    flat = directions / np.where(is_flat, lengths, np.inf)
    curved = directions - flat @ (np.linalg.pinv(flat) @ directions)
    curvatures = np.where(is_flat, np.inf, eigenvalues[:, None, :])
    M: Array = (curved / curvatures) @ curved.swapaxes(1, 2)
    return M
