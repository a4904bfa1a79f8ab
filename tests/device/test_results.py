"""On a device, everything gives the CPU's results."""

import copy
import io
import time

import pytest
import torch
from torch import nn

import torchmoo
from tests.device.conftest import DEVICE, IS_SIMULATED, only_simulated, rounding
from tests.device.simulated import counting
from tests.optim.toys import ON_RANKS, OPTIMIZERS, Net, batch, each, errors, train, warnings_of
from torchmoo import metrics, problems

WAYS = {"backward": {}, "combine": {"way": "combine"}, "closure": {"closure": True}}


def losses(model, seed):
    data = batch(seed, len(model.heads), dtype=torch.float32)
    return errors(model, *(part.to(model.heads[0].weight.device) for part in data))


def flat(model):
    return torch.cat([param.detach().cpu().flatten() for param in model.parameters()])


def on_both(make, tasks=5, **options):
    if getattr(make, "func", None) is torchmoo.AdamAccG:
        options["eps"] = 0.03  # or it takes a whole step by the sign of an entry that is rounding
    model = Net(tasks, dtype=torch.float32)
    return [
        (net, make(net.parameters(), **options)) for net in (model, copy.deepcopy(model).to(DEVICE))
    ]


def assert_near(actual, expected, tolerance):
    assert (actual.cpu() - expected).norm() <= tolerance * expected.norm()


@each(among=OPTIMIZERS, baselines=True)
@pytest.mark.parametrize("way", WAYS)
def test_every_optimizer_by_each_way(make, way, tolerance):
    pairs = on_both(make)
    start = flat(pairs[0][0])
    expected, actual = (flat(train(*pair, 5, losses=losses, **WAYS[way])) for pair in pairs)
    assert_near(actual - start, expected - start, 5 * tolerance)
    assert pairs[1][1].report().weights == pytest.approx(pairs[0][1].report().weights, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"normalize": "gradient", "vectorize": True, "weight_decay": 0.1},
        {"goals": [0, 1], "restart": True},
        {"solver": "qpth", "preference": [1, 2, 3, 4, 5]},
        {"lr": 9.0, "backtracking": True},
    ],
    ids=str,
)
def test_the_options_of_accg(options, tolerance):
    pairs = on_both(OPTIMIZERS["accg"], **options)
    start = flat(pairs[0][0])
    expected, actual = (flat(train(*pair, 5, True, losses)) for pair in pairs)
    assert_near(actual - start, expected - start, 5 * tolerance)


@each("balancer", "adam", among=ON_RANKS)
@pytest.mark.parametrize("limits", [None, [None, None, 0.5]])
def test_goals_and_limits(make, limits, tolerance):
    pairs = on_both(make, 3, limits=limits)
    for pair in pairs:
        train(*pair, 40, losses=losses, way="combine")
    expected, actual = (optimizer.stats() for _, optimizer in pairs)
    assert actual == pytest.approx(expected, rel=10 * tolerance, abs=tolerance)
    assert abs(expected["coefficient/0"] / expected["coefficient/1"] - 1) > 0.01


@each(among=ON_RANKS, baselines=True)
@pytest.mark.parametrize("source", [0, 1], ids=["to the device", "from the device"])
def test_a_checkpoint_moves_by_map_location(make, source, tolerance):
    (model, optimizer), (twin, other) = on_both(make, 3)[:: -1 if source else 1]
    train(model, optimizer, 5, losses=losses, way="combine")
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    file.seek(0)
    weights, state = torch.load(file, map_location="cpu" if source else DEVICE)
    twin.load_state_dict(weights), other.load_state_dict(state)
    start = flat(model)
    for pair in ((model, optimizer), (twin, other)):
        train(*pair, range(5, 8), losses=losses, way="combine")
    assert_near(flat(twin) - start, flat(model) - start, 5 * tolerance)


@pytest.mark.parametrize("solver", ["auto", "qpth"])
def test_both_qp_solvers(solver, tolerance, monkeypatch):
    import qpth.qp

    def spy(**options):
        return lambda Q, *rest: seen.add(Q.device.type) or real(**options)(Q, *rest)

    seen, real = set(), qpth.qp.QPFunction
    G, p = torch.randn(6, 4, 8), torch.randn(6, 4).index_fill(1, torch.tensor(0), torch.inf)
    results = []
    for device in ("cpu", DEVICE):
        inputs = [part.to(device).requires_grad_() for part in (G @ G.mT, p.clone())]
        theta = torchmoo.simplex_qp(*inputs, solver)
        results.append([theta, *torch.autograd.grad(theta.square().sum(), inputs)])
        monkeypatch.setattr(qpth.qp, "QPFunction", spy)
    for expected, actual in zip(*results, strict=True):
        assert actual.device.type == DEVICE
        assert_near(actual, expected, 1e-5)
    try:
        home = torch.zeros(1, dtype=torch.float64, device=DEVICE).device.type
    except TypeError:
        home = "cpu"
    assert seen == ({home} if solver == "qpth" else set())


def least_squares(device):
    generator = torch.Generator().manual_seed(0)
    A, b, starts = (torch.randn(shape, generator=generator) for shape in ((60, 8), (2, 30), (6, 8)))
    A, b = A.to(device), b.to(device)
    return lambda x: ((x.to(A) @ A.T).unflatten(-1, (2, 30)) - b).square().mean(-1), starts


@pytest.mark.parametrize("bounds", [None, (-0.1, 0.5)])
def test_minimize(bounds, tolerance):
    (exact, starts), (f, _) = least_squares("cpu"), least_squares(DEVICE)
    expected = torchmoo.minimize(exact, starts, bounds=bounds, vectorized=True)
    actual = torchmoo.minimize(f, starts.to(DEVICE), bounds=bounds, vectorized=True)
    assert (actual.x.device.type, bool(actual.converged.all())) == (DEVICE, True)
    assert actual.step_size.min().item() >= expected.step_size.min() / 2
    assert_near(exact(actual.x), expected.values, tolerance + 1e-3)


def test_pareto_front_and_its_metrics(tolerance):
    (exact, starts), (f, _) = least_squares("cpu"), least_squares(DEVICE)
    options = {"points": 8, "effort": 0.2, "vectorized": True}
    expected = torchmoo.pareto_front(exact, starts, **options)
    front = torchmoo.pareto_front(f, starts.to(DEVICE), **options)
    corner = front.values.amax(0) + 0.1
    volume = metrics.hypervolume(expected.values, corner.cpu())
    assert metrics.hypervolume(front.values, corner) == pytest.approx(volume, rel=0.05)
    assert metrics.nondominated(front.values).all()
    assert metrics.merit(front.values, expected.values).max() < 0.01
    assert metrics.criticality(f, front.x).max() < 0.05
    assert front.pick()[0].device.type == DEVICE


def test_an_objective_may_move_x_to_its_own_device(tolerance):
    (exact, _), (f, _) = least_squares("cpu"), least_squares(DEVICE)
    actual, expected = (torchmoo.minimize(g, [0.5] * 8, max_iter=5).values for g in (f, exact))
    assert_near(actual, expected, tolerance)
    moved = torchmoo.minimize(lambda x: x.to(DEVICE).square(), [0.5, 1.0], max_iter=5)
    assert moved.values.min() < 1e-6


def test_the_metrics_take_lists_of_tensors_on_the_device(tolerance):
    rows = [torch.tensor(row, device=DEVICE) for row in ([1.0, 2.0], [2.0, 1.0], [2.0, 2.0])]
    assert metrics.nondominated(rows).tolist() == [True, True, False]
    assert metrics.hypervolume(rows, list(rows[2] + 1)) == pytest.approx(3)
    assert metrics.merit([list(rows[2] + 1)], rows).tolist() == pytest.approx([1])


def test_the_problems_are_the_same_under_another_default_device(tolerance):
    expected = problems.example1()(problems.example1().starts(3))
    with torch.device(DEVICE):
        problem = problems.example1()
        assert_near(problem(problem.starts(3)), expected, 1e-12)


def convolutions(tasks):
    torch.manual_seed(0)
    layers = (
        nn.Conv2d(3, 16, 3),
        nn.Tanh(),
        nn.Conv2d(16, 16, 3),
        nn.Tanh(),
        nn.Conv2d(16, tasks, 1),
    )
    model = nn.Sequential(*layers).to(DEVICE)
    x, y = torch.randn(4, 3, 8, 8).to(DEVICE), torch.randn(4, tasks, 4, 4).to(DEVICE)
    return model.parameters(), lambda: (model(x) - y).square().mean((0, 2, 3))


def test_tf32_does_not_shrink_the_step_of_backtracking():
    sizes = []
    for is_rounded in (False, True):
        params, closure = convolutions(2)
        optimizer = torchmoo.AccG(params, 0.1, backtracking=True, restart=True)
        with rounding(matmul=False, convolution=is_rounded):
            for _ in range(150):
                optimizer.step(closure)
        sizes.append(optimizer.stats()["step_size"])
    assert sizes[1] >= sizes[0] / 2


@pytest.mark.parametrize("product", ["cdist", "bilinear"])
def test_nor_does_it_where_an_operation_hides_the_matrix_product(product):
    def step_size(is_rounded):
        torch.manual_seed(0)
        x = nn.Parameter(torch.randn(30, 5).to(DEVICE))
        anchors, weight = torch.randn(2, 30, 5).to(DEVICE), torch.randn(4, 5, 5).to(DEVICE) / 5
        optimizer = torchmoo.AccG([x], 1.0, backtracking=True, restart=True)

        def loss(anchor):
            if product == "cdist":
                return torch.cdist(x, anchor).square().mean()
            return (nn.functional.bilinear(x, anchor, weight) - 1).square().mean()

        with rounding(matmul=is_rounded, convolution=False):
            for _ in range(150):
                optimizer.step(lambda: [loss(anchor) for anchor in anchors])
        return optimizer.stats()["step_size"]

    assert step_size(True) >= step_size(False) / 2


@only_simulated
def test_an_upload_blocks_on_a_device_that_is_not_known_to_copy_at_once():
    x = torch.ones(3, device=DEVICE, requires_grad=True)
    optimizer = torchmoo.AccG([x])
    with counting() as counts:
        optimizer.backward([x.square().sum(), (x - 3).square().sum()])
    assert counts["upload"] > 0


def test_tf32_does_not_rule_out_double_backward():
    params, closure = convolutions(8)
    optimizer = torchmoo.AccGNoQ(params, 0.01, normalize=None)
    with rounding(matmul=False, convolution=True):
        assert warnings_of(lambda: [optimizer.step(closure) for _ in range(18)]) == []


def test_gradients_whose_squares_overflow(tolerance):
    x = torch.zeros(2, device=DEVICE, requires_grad=True)
    optimizer = torchmoo.SteepestDescent([x], 1e-30)
    optimizer.step(lambda: [1e30 * x[0], 2e30 * x[1]])
    assert x.tolist() == pytest.approx([-0.8, -0.4], rel=tolerance)


class Slow(torch.autograd.Function):
    """Leaves the other device's thread the time to run on."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        time.sleep(0.02)
        return gradient


def test_on_two_devices_a_term_beside_combine_gets_its_gradient():
    first, second = f"{DEVICE}:0", f"{DEVICE}:1" if IS_SIMULATED else "cpu"
    trunk, head, other = (nn.Parameter(torch.ones(3, device=d)) for d in (first, second, second))
    optimizer = torchmoo.AccG([trunk, head, other], 0.1, normalize=None)
    extra, z = other.square().sum(), Slow.apply(trunk).to(second) * head
    (optimizer.combine([z.square().sum(), (z + 2).square().sum()]) + extra).backward()
    assert [param.grad.tolist() for param in (trunk, head, other)] == [[2, 2, 2]] * 3


@only_simulated
@each("accg", "balancer", among=ON_RANKS)
def test_the_capture_of_a_graph_is_refused(make, monkeypatch):
    _, (model, optimizer) = on_both(make)
    monkeypatch.setattr(torch.sim, "is_current_stream_capturing", lambda: True)
    for call in filter(None, (optimizer.combine, getattr(optimizer, "backward", None))):
        with pytest.raises(RuntimeError, match="CUDA graph"):
            call(losses(model, 0))
