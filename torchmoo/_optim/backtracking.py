"""Find a step that passes the test of section 7.2."""

import math

from torchmoo import _rules as rules
from torchmoo._autodiff.replay import Snapshot
from torchmoo._autodiff.vectors import Vectors, inner
from torchmoo._optim.closures import Closure
from torchmoo._optim.gathering import Gathered
from torchmoo._optim.method import Method
from torchmoo._optim.parts import full_precision, restored_afterwards
from torchmoo._optim.weighting import Choice
from torchmoo._options import shrink_factor


def search(
    method: Method, gathered: Gathered, choice: Choice, closure: Closure, start: Snapshot
) -> tuple[Method, Choice, Vectors]:
    """Return the method with the accepted step size, its weights, and the combined gradient.

    Each trial runs the closure with the random numbers and buffers of ``start``. The
    parameters end as they began.
    """
    shrink = shrink_factor(method.options["backtracking"])
    for trial in range(rules.backtracking_trials(shrink)):
        with restored_afterwards(method.params) as origins:
            with full_precision(method.params):
                if trial:  # θ depends on the step size
                    method = method.shrunk(shrink)
                    choice = method.choose(gathered)
                gradient = gathered.jacobian.combine(choice.coefficients)
                moves, allowance = _move_to_next_iterate(method, gradient, dict(enumerate(origins)))
                rates = gathered.jacobian.rates(moves)
            start.restore()
            after, eps = closure.measure(gathered.tally.tasks)
        if rules.within_quadratic_bound(
            gathered.values, after, rates, choice.scales, allowance, eps
        ):
            return method, choice, gradient
    raise RuntimeError(
        f"backtracking gave up at a step size of {method.step_size(method.options):.3g}, with "
        "the parameters restored. The closure must compute the same smooth, finite losses on "
        "the same batch at every call."
    )


def _move_to_next_iterate(
    method: Method, gradient: Vectors, origins: Vectors
) -> tuple[Vectors, float]:
    """Move the parameters but not the state. Return the move Δ and ‖Δ‖²/2s."""
    moves: Vectors = {}
    allowance = 0.0
    for part in method.parts(gradient):
        scratch = part._replace(momenta=[momentum.clone() for momentum in part.momenta])
        method.move(scratch, method.beta(part.group, age=0))  # at age 0 there is no look-ahead
        move = {index: method.params[index] - origins[index] for index in part.indices}
        moves |= move
        if square := inner(move, move):
            size = method.step_size(part.group)
            decay = method.l2_decay(part.group)
            allowance += rules.allowance(square, size, decay) if size else math.inf
    return moves, allowance
