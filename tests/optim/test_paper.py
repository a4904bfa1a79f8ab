"""The four methods against the paper's equations and theorems."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchmoo
from tests import oracle
from tests.optim.toys import PAPER, Net, assert_same, flat, losses, path, train, twins

EXAMPLES = pytest.mark.parametrize("problem", [oracle.Example1(), oracle.Example2()], ids="12")
convex = st.builds(oracle.Example1, st.integers(0, 99)) | st.builds(
    oracle.Quadratics, st.integers(0, 99), st.integers(1, 4), st.integers(1, 6)
)
quick = settings(max_examples=8)


@EXAMPLES
@pytest.mark.parametrize("method", PAPER)
def test_iterates_equal_the_oracle(problem, method):
    actual, _ = path(PAPER[method], problem, 100, problem.step)
    expected = oracle.iterates(problem, method, 100, problem.step)
    np.testing.assert_allclose(actual, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("accg", {"alpha": 5}),
        ("accg", {"max_momentum": 0.6}),
        ("accg", {"restart": True}),
        ("accg_noq", {"restart": True, "alpha": 4, "max_momentum": 0.9}),
        ("accg_noq", {"switch": 7}),
        ("accg_noq", {"switch": 0}),
        ("inertial", {"momentum": 0.5}),
    ],
)
def test_options_equal_the_oracle(method, options):
    problem = oracle.Quadratics()
    actual, _ = path(PAPER[method], problem, 40, problem.step, **options)
    expected = oracle.iterates(problem, method, 40, problem.step, **options)
    np.testing.assert_allclose(actual, expected, atol=1e-10, rtol=0)
    assert not np.allclose(actual, oracle.iterates(problem, method, 40, problem.step))


@pytest.mark.parametrize("method", PAPER)
def test_qpth_gives_the_same_iterates(method, monkeypatch):
    import qpth.qp

    calls, original = [], qpth.qp.QPFunction
    monkeypatch.setattr(qpth.qp, "QPFunction", lambda **kw: calls.append(kw) or original(**kw))
    problem, options = oracle.Example1(), {"switch": 0} if method == "accg_noq" else {}
    actual, _ = path(PAPER[method], problem, 10, 0.05, solver="qpth", **options)
    np.testing.assert_allclose(actual, oracle.iterates(problem, method, 10, 0.05, **options), 1e-6)
    assert sum(options["maxIter"] > 1 for options in calls) == 10  # the others only refine


def test_with_one_task_accg_is_nesterovs_method():
    problem = oracle.Quadratics(m=1)
    expected = [problem.x0, problem.x0]
    for k in range(1, 101):
        y = expected[-1] + (k - 1) / (k + 2) * (expected[-1] - expected[-2])
        expected.append(y - problem.step * problem.gradients(y)[0])
    actual, _ = path(PAPER["accg"], problem, 100, problem.step)
    np.testing.assert_allclose(actual, expected[1:], atol=1e-10, rtol=0)


def energies(problem, x, s):
    moves = np.diff(x, axis=0, prepend=x[:1])
    kinetic = (moves**2).sum(1, keepdims=True) / (2 * s)
    return np.array([problem.values(point) for point in x]) + kinetic, kinetic


@quick
@given(convex, st.floats(0.3, 0.95))
def test_inertial_energy_falls(problem, momentum):
    s = 0.99 * 2 * (1 / momentum - 1) / problem.lipschitz  # Lh < 2α
    energy, _ = energies(problem, path(torchmoo.InertialG, problem, 80, s, momentum=momentum)[0], s)
    assert np.diff(energy, axis=0).max() <= 1e-10


@quick
@given(convex)
def test_accg_obeys_its_energy_and_rate_bounds(problem):
    s = 1 / problem.lipschitz
    x, _ = path(PAPER["accg"], problem, 150, s)
    k = np.arange(1, len(x) + 1)
    energy, kinetic = energies(problem, x, s)
    assert (np.diff(energy, axis=0) <= -3 / (k[:-1, None] + 2) * kinetic[:-1] + 1e-10).all()
    values = energy - kinetic
    assert (values <= values[0] + 1e-10).all()

    compromise = minimize(lambda z: problem.values(z).sum(), np.zeros_like(x[0])).x
    for z in (compromise, x[-1], x[20], x[1]):
        sigma = (values - problem.values(z)).min(1)
        bound = 2 * (((x[0] - z) ** 2).sum() + ((x[1] - z) ** 2).sum()) / (s * (k + 1) ** 2)
        assert (sigma <= bound + 1e-10)[1:].all()  # as printed it can fail at k = 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_only_the_automatic_switch_meets_the_stopping_rule_on_example_1(seed):
    problem = oracle.Example1(seed)

    def least_change(**options):
        x, _ = path(PAPER["accg_noq"], problem, 1000, 0.05, **options)
        return np.abs(np.diff([problem.values(point) for point in x], axis=0)).max(1).min()

    assert least_change(switch="auto") < 1e-4 < least_change()


@pytest.mark.parametrize("method", PAPER)
def test_weight_decay_is_a_term_of_every_loss(method):
    (model, _), (twin, plain) = twins(PAPER[method], Net(3), lr=0.05)
    train(model, PAPER[method](model.parameters(), lr=0.05, weight_decay=0.3), 10)

    def penalized(net, seed):
        penalty = 0.15 * sum(p.square().sum() for p in net.parameters())
        return [loss + penalty for loss in losses(net, seed)]

    assert_same(model, train(twin, plain, 10, losses=penalized))


@pytest.mark.parametrize("method", PAPER)
def test_a_groups_learning_rate_is_a_change_of_variables(method):
    problem, stretch = oracle.Quadratics(), np.array([1, 1, 0.5, 0.5, 0.5])
    a, b = (torch.tensor(part, requires_grad=True) for part in np.split(problem.x0, [2]))
    groups = [{"params": [a]}, {"params": [b], "lr": problem.step / 4}]
    optimizer = PAPER[method](groups, lr=problem.step)
    for _ in range(20):
        optimizer.step(lambda: problem(torch.cat([a, b])))

    problem.H = problem.H * stretch * stretch[:, None]
    problem.centres, problem.x0 = problem.centres / stretch, problem.x0 / stretch
    expected = stretch * oracle.iterates(problem, method, 20, problem.step)[-1]
    with optimizer.iterate():
        np.testing.assert_allclose(torch.cat([a, b]).detach(), expected, atol=1e-10, rtol=0)


def test_parameters_hold_the_look_ahead_point_between_steps():
    problem = oracle.Quadratics()
    x, optimizer = path(PAPER["accg"], problem, 5, problem.step)
    held = optimizer.param_groups[0]["params"][0].detach()
    np.testing.assert_allclose(held, x[-1] + 5 / 8 * (x[-1] - x[-2]), atol=1e-12)


@pytest.mark.parametrize("method", PAPER)
def test_iterate_restores_bit_for_bit_also_nested_and_after_an_error(method):
    model = Net(dtype=torch.float32)
    optimizer = PAPER[method](model.parameters(), lr=0.05)
    before = flat(train(model, optimizer, 3))
    with optimizer.iterate():
        shown = flat(model)
        with optimizer.iterate():
            assert torch.equal(flat(model), shown)
    with pytest.raises(KeyError), optimizer.iterate():
        raise KeyError
    assert torch.equal(flat(model), before)
    assert torch.equal(shown, before) == (not method.startswith("accg"))


def test_stats_of_a_step_worked_by_hand():
    x = torch.zeros(2, requires_grad=True)
    optimizer = torchmoo.AccG([x], lr=0.1, normalize=None)
    assert optimizer.stats() == {}
    optimizer.step(lambda: {"b": 2 * x[1], "a": x[0], "c": None})
    assert optimizer.stats() == pytest.approx(
        {
            "weight/a": 0.8,
            "weight/b": 0.2,
            "weight/c": 0,
            "momentum": 0.25,
            "step_size": 0.1,
            "grad_norm/a": 1,
            "grad_norm/b": 2,
            "criticality": 0.8**0.5,
            "coefficient/a": 0.8,
            "coefficient/b": 0.2,
            "coefficient/c": 0,
        }
    )
