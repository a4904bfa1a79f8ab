"""As the step shrinks, the methods approach the paper's differential equations."""

import numpy as np
import pytest
from scipy.special import j1

from examples.paper.continuous import trajectory

RATE, DAMPING = 2.0, 1.0  # f = RATE x²/2


def damped_wave(t):
    frequency = np.sqrt(RATE - DAMPING**2 / 4)
    wave = np.cos(frequency * t) + DAMPING / (2 * frequency) * np.sin(frequency * t)
    return np.exp(-DAMPING * t / 2) * wave


@pytest.mark.parametrize(
    ("system", "solution"),
    [
        ("MOG", lambda t: np.exp(-RATE * t)),
        ("IMOG'", damped_wave),
        ("MAVD", lambda t: 2 * j1(np.sqrt(RATE) * t) / (np.sqrt(RATE) * t)),
    ],
)
def test_the_error_falls_in_proportion_to_the_time_step(system, solution):
    errors = []
    for h in (0.04, 0.02, 0.01):
        times, x = trajectory(system, lambda x: RATE * x**2 / 2, [1.0], h, 4.0, DAMPING)
        errors.append(np.abs(x[1:, 0, 0].numpy() - solution(times[1:].numpy())).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([2, 2], abs=0.2)
    assert errors[-1] < 0.02
