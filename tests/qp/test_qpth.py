"""With solver="qpth" the answer and the gradient are qpth's, so a broken qpth is noticed."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import qpth.qp
import torch
from qpth.solvers.pdipm import batch as pdipm

import torchmoo
from torchmoo import simplex_qp

REAL = qpth.qp.QPFunction


def problems(batch=4, tasks=12):
    G, u = torch.randn(batch, tasks, tasks + 3).double(), torch.randn(batch, tasks + 3, 1).double()
    return G @ G.mT, -(G @ u)[..., 0]


def spoil(monkeypatch, change, calls=range(99)):
    """Pass the answers of some calls of qpth through ``change``. Return each call's arguments."""
    seen = []

    def function(**options):
        def solve(*arguments):
            seen.append(arguments)
            answer = REAL(**options)(*arguments)
            return change(answer) if len(seen) - 1 in calls else answer

        return solve

    monkeypatch.setattr(qpth.qp, "QPFunction", function)
    return seen


@pytest.mark.parametrize("tasks", [2, 3, 10, 40])
def test_ordinary_problems_need_no_other_solver(tasks, monkeypatch):
    Q, p = problems(200, tasks)
    expected = simplex_qp(Q, p)
    for name in ("exact.solve_exact", "with_qpth.solve_exact", "solvers._solve_exactly"):
        monkeypatch.setattr(f"torchmoo._qp.{name}", None)
    seen = spoil(monkeypatch, None, calls=())
    actual = simplex_qp(Q, p, "qpth")
    torch.testing.assert_close(actual, expected, atol=1e-10, rtol=0)
    assert torch.equal(actual == 0, expected == 0)
    assert len(seen[0][0]) == 200


@pytest.mark.parametrize("calls", [[0], [1, 2], range(99)], ids=["first", "faces", "all"])
@pytest.mark.parametrize(
    "change",
    [torch.zeros_like, torch.rand_like, lambda z: z * torch.nan, lambda z: None],
    ids=["zeros", "noise", "nan", "none"],
)
def test_a_wrong_answer_is_mended_with_one_warning(change, calls, monkeypatch):
    Q, p = problems(30, 20)
    spoil(monkeypatch, change, calls)
    with pytest.warns(torchmoo.TorchmooWarning, match="exact solver") as said:
        actual = simplex_qp(Q, p, "qpth")
    assert len(said) == 1
    torch.testing.assert_close(actual, simplex_qp(Q, p))


def test_a_wrong_backward_pass_is_refused(monkeypatch):
    Q, p = problems()
    theta = simplex_qp(Q, p.requires_grad_(), "qpth")
    spoil(monkeypatch, lambda z: 2 * z - z.detach())
    with pytest.raises(RuntimeError, match="cannot find this gradient"):
        theta.square().sum().backward()


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10, -1e-10, -1e-7, -1e-4])
def test_a_task_next_to_a_kink_is_on_the_right_side_of_it(gap):
    scores = torch.tensor([0.5, 0.5, gap], dtype=torch.float64)
    weight = simplex_qp(torch.eye(3), -scores, "qpth")[2].item()
    assert weight == pytest.approx(max(2 * gap / 3, 0), rel=1e-4, abs=0)


def test_minimize_tells_of_misses(monkeypatch):
    spoil(monkeypatch, torch.zeros_like)
    problem = torchmoo.problems.example1()
    with pytest.warns(torchmoo.TorchmooWarning, match="exact solver"):
        torchmoo.minimize(problem, problem.starts(2), lr=0.05, max_iter=2, solver="qpth")


def test_an_optimizer_tells_of_misses_once(monkeypatch):
    spoil(monkeypatch, torch.zeros_like)
    x, G = torch.zeros(5, requires_grad=True), torch.randn(3, 5)
    optimizer = torchmoo.AccG([x], 0.1, solver="qpth")
    with pytest.warns(torchmoo.TorchmooWarning, match="exact solver") as said:
        [optimizer.step(lambda: G @ x + 9) for _ in range(4)]
    assert len(said) == 1


def before_each_factorisation(monkeypatch, action):
    real = pdipm.factor_kkt
    monkeypatch.setattr(pdipm, "factor_kkt", lambda *arguments: action() or real(*arguments))


def test_two_threads_are_never_in_qpth_at_once(monkeypatch):
    inside, crowds = [], []

    def linger():
        inside.append(None)
        time.sleep(0.002)
        crowds.append(len(inside))
        inside.pop()

    def solved(problem, solver="qpth"):
        p = problem[1].clone().requires_grad_()
        theta = simplex_qp(problem[0], p, solver)
        return theta, torch.autograd.grad(theta.square().sum(), p)

    before_each_factorisation(monkeypatch, linger)
    uneven = [problems(3, 4), problems(2, 4)] * 2
    with ThreadPoolExecutor(2) as pool:
        actual = list(pool.map(solved, uneven))
    torch.testing.assert_close(actual, [solved(problem, "auto") for problem in uneven])
    assert set(crowds) == {1}


@pytest.mark.parametrize("at", [1, 2, 3])
def test_ctrl_c_arrives_from_where_qpth_catches_everything(at, monkeypatch):
    calls = []

    def interrupt():
        calls.append(None)
        if len(calls) == at:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.05)

    Q, p = problems()
    before_each_factorisation(monkeypatch, interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job may ignore it.
    try:
        with pytest.raises(KeyboardInterrupt):
            simplex_qp(Q, p, "qpth")
    finally:
        signal.signal(signal.SIGINT, handler)
    torch.testing.assert_close(simplex_qp(Q, p, "qpth"), simplex_qp(Q, p))


def test_qpth_runs_in_inference_mode_and_under_autocast():
    Q, p = problems()
    with torch.inference_mode(), torch.autocast("cpu"):
        torch.testing.assert_close(simplex_qp(Q, p, "qpth"), simplex_qp(Q, p))
