"""The exact solver: a primal active-set method that advances a whole batch at once.

SciPy's NNLS cannot be the solver, since it takes one problem at a time and no linear term
outside the range of a singular Q. It does give a start that is usually the answer.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from torchmoo._basics.tensors import Array, Indices, Mask
from torchmoo._qp.scaling import ScaledQP

_EPS = float(np.finfo(np.float64).eps)
_GUESS_RIDGE = 1e-10  # It lets a singular H be factorised. The active-set steps remove its error.
# Only a cycle needs more steps than these.
_MOST_STEPS = 100
_MOST_STEPS_PER_TASK = 20
_NNLS_STEPS_PER_TASK = 30
# For so many problems with so few tasks, a few batched steps beat a loop over NNLS.
_LARGE_BATCH = 4
_FEW_TASKS = 8


def semidefinite(H: Array, tolerance: float) -> Array:
    """Remove the negative eigenvalues that rounding left in H, and refuse larger ones."""
    tasks = H.shape[-1]
    try:
        np.linalg.cholesky(H + 0.5 * _ridge(tasks) * np.eye(tasks))
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(H)
        if eigenvalues.min() < -tolerance * np.sqrt(tasks):
            raise ValueError(
                "Q is not positive semidefinite: scaled to a unit diagonal, it has the "
                f"eigenvalue {eigenvalues.min():.3g}."
            ) from None
        H = H - (vectors * np.minimum(eigenvalues, 0)[:, None, :]) @ vectors.swapaxes(1, 2)
    return H


def solve_exact(problem: ScaledQP, start: Array | None = None) -> Array:
    """The minimiser z of each problem. H must be positive semidefinite."""
    H, q, a, _ = problem
    batch, tasks = q.shape
    z = _start(problem) if start is None else start
    solution = np.empty_like(z)
    unsolved: Indices = np.arange(batch)
    roundings = np.ones((batch, 1))  # So many rounding errors are tolerated.

    for _ in range(_MOST_STEPS + _MOST_STEPS_PER_TASK * tasks):
        support = z > 0
        slope, tolerance = reduced_costs(H, q, a, z)
        tolerance *= roundings
        is_best_of_face = ((np.abs(slope) <= tolerance) | ~support).all(1)
        wants_weight = ~support & (slope < -tolerance)
        is_solved = is_best_of_face & ~wants_weight.any(1)
        solution[unsolved] = z
        if is_solved.all():
            return solution

        # From the best point of a face, the task that most wants weight enters.
        free = support.copy()
        entering = np.where(wants_weight, slope, np.inf).argmin(1)
        free[np.arange(len(z)), entering] |= is_best_of_face
        if is_solved.any():
            keep = ~is_solved
            unsolved = unsolved[keep]
            support = support[keep]
            free = free[keep]
            H, q, a, z, slope = (array[keep] for array in (H, q, a, z, slope))
            roundings = roundings[keep]
        z = _descend_on_face(H, a, z, free, slope)
        # Ask for every digit at first, and for fewer where the steps only stir the rounding.
        is_on_same_face = ((z > 0) == support).all(1)
        roundings[is_on_same_face] *= 2
    raise RuntimeError("The simplex QP did not converge. Please report Q and p.")


def reduced_costs(H: Array, q: Array, a: Array, z: Array) -> tuple[Array, Array]:
    """The gradient at z less its part along the constraint, and its rounding error."""
    gradient = (H @ z[:, :, None])[:, :, 0] + q
    size = z.sum(1, keepdims=True) + np.abs(q)
    # Least squares over the free tasks, trusting each as far as its rounding allows.
    trust = np.where(z > 0, a / size**2, 0.0)
    trust /= (trust * a).sum(1, keepdims=True)
    multiplier = (trust * gradient).sum(1, keepdims=True)
    multiplier_size = (trust * size).sum(1, keepdims=True)
    return gradient - multiplier * a, _EPS * (size + multiplier_size * a)


def _ridge(tasks: int) -> float:
    """A little more than rounding can take off an eigenvalue of a matrix with a unit diagonal."""
    return 4 * tasks * _EPS


def _start(problem: ScaledQP) -> Array:
    H, q, a, _ = problem
    batch, tasks = q.shape
    z: Array = np.ones_like(a) / a.sum(1, keepdims=True)
    if batch < _LARGE_BATCH or tasks > _FEW_TASKS:
        for row in range(batch):
            z[row] = _guess(H[row], q[row], a[row], z[row])
    return z


def _guess(H: Array, q: Array, a: Array, otherwise: Array) -> Array:
    root, _ = dpotrf(H + _GUESS_RIDGE * np.eye(len(q)))
    z = least_norm_point(root, q, a)
    if z is None:
        return otherwise  # Any feasible start will do.
    return z


def least_norm_point(root: Array, q: Array, a: Array) -> Array | None:
    """Solve one problem with H = rootᵀroot as the least-norm point of a hull, by NNLS."""
    tasks = len(q)
    shift, _ = dtrtrs(root, q, trans=1)
    system = np.empty((tasks + 1, tasks))
    np.add(root, shift[:, None] * a, out=system[:tasks])
    system[tasks] = a
    target = np.zeros(tasks + 1)
    target[tasks] = 1.0
    try:
        z: Array = nnls(system, target, maxiter=_NNLS_STEPS_PER_TASK * tasks)[0]
    except (RuntimeError, ValueError):
        return None
    total = a.dot(z)
    if total > 0:
        return np.asarray(z / total)
    return None


def _newton_step(H: Array, a: Array, free: Mask, slope: Array) -> Array:
    """The step in the free variables that cancels the slope, and keeps to the constraint.

    The ridge damps the step and leaves the minimiser alone. Where H is flat the step is long.
    """
    batch, tasks = a.shape
    border = a * free
    border /= border.max(1, keepdims=True)
    system = np.zeros((batch, tasks + 1, tasks + 1))
    system[:, :tasks, :tasks] = H * (free[:, :, None] & free[:, None, :])
    diagonal = np.arange(tasks)
    system[:, diagonal, diagonal] += np.where(free, _ridge(tasks), 1.0)
    system[:, :tasks, tasks] = border
    system[:, tasks, :tasks] = border
    target = np.zeros((batch, tasks + 1, 1))
    target[:, :tasks, 0] = -slope * free
    step: Array = np.linalg.solve(system, target)[:, :tasks, 0]
    return step


def _descend_on_face(H: Array, a: Array, z: Array, free: Mask, slope: Array) -> Array:
    """Take Newton's step in the free variables, as far as they stay non-negative."""
    step = _newton_step(H, a, free, slope)
    room = np.divide(z, -step, out=np.full_like(z, np.inf), where=step < 0)
    length = np.minimum(room.min(1, keepdims=True), 1.0)
    z = np.where(room <= length, 0.0, np.maximum(z + length * step, 0.0))
    feasible: Array = z / (a * z).sum(1, keepdims=True)
    return feasible
