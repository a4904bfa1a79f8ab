"""`report()`, with each finding on a run that has the trouble and on one that has not."""

import io
import math
import pickle
import warnings
from xml.etree import ElementTree

import pytest
import torch
from matplotlib import pyplot
from torch import nn

import torchmoo
from tests.balance.loops import both, loop, once, uneven
from tests.balance.test_limits import ball, point
from tests.optim.toys import Net, jacobian


def fitted(kind, second, steps=500, **options):
    """A line is fitted to noisy targets, beside a second loss of the inputs and both outputs."""

    def losses(net, seed):
        first, other = net(x := torch.randn(128, 4)).T
        fit = (first - x.sum(1) - 0.3 * torch.randn(128)).square().mean()
        return {"fit": fit, "second": second(x, first, other)}

    model = nn.Linear(4, 2)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    return loop(kind, model, 0.03, **options).train(steps, losses, decay=True).balancer.report()


def learnable(x, first, other):
    return 1e-4 * (other - x[:, 0] - 0.3 * torch.randn(128)).square().mean()


@both
def test_a_healthy_run_has_no_findings(kind):
    report = fitted(kind, learnable)
    assert report.findings == []
    assert str(report).endswith("No findings.")
    assert report.rows["second"].role == "goal"


@once
def test_a_model_that_is_trained_already_has_no_findings_and_a_short_run_says_that_it_is(kind):
    def floors(net, seed):
        return (net[0] - torch.randn(128, 1)).square().mean(0) * torch.tensor([1, 1, 1e-5])

    run = loop(kind, nn.ParameterList([torch.zeros(3)]), 1e-3, goals=[0, 1])
    assert "Too few steps" in str(run.train(50, floors).balancer.report())
    assert str(run.train(400, floors).balancer.report()).endswith("No findings.")


@once
def test_a_goal_that_cannot_be_learnt_has_stopped_falling(kind):
    (finding,) = fitted(
        kind, lambda x, first, other: (other - torch.randn(128)).square().mean()
    ).findings
    assert "'second' has stopped falling" in finding


@once
def test_a_penalty_that_is_called_a_goal_is_a_trade_off_and_otherwise_no_finding(kind):
    def penalty(x, first, other):
        return 1e-3 * first.square().mean()

    (finding,) = fitted(kind, penalty, preference={"second": 0.3}).findings
    assert "'second' and 'fit' look like a trade-off" in finding
    assert fitted(kind, penalty, goals=["fit"]).findings == []


@pytest.mark.parametrize(("goals", "count"), [([], 1), ("all", 0)])
def test_a_loss_that_is_drowned_is_found_unless_it_is_a_goal(goals, count):
    optimizer = torch.optim.SGD([x := torch.zeros(2, requires_grad=True)], 0.002)
    balancer = torchmoo.Balancer(optimizer, goals=goals)
    for _ in range(400):
        optimizer.zero_grad()
        balancer.combine({"large": (x[0] - 1) ** 2, "small": 1e-5 * (x[1] - 1) ** 2}).backward()
        optimizer.step()
    assert ["'small' is drowned" in text for text in balancer.report().findings] == [True] * count


@once
@pytest.mark.filterwarnings("ignore:torchmoo.*out of reach")
def test_a_limit_is_reported_while_it_is_not_met_and_no_longer(kind):
    def losses(*given):
        return ball(*given, offset=2)

    run = loop(kind, point(), 0.03, goals=[], limits={"size": 1})
    (early,), (late,) = (run.train(steps, losses).balancer.report().findings for steps in (70, 600))
    assert "'size' is not met" in early
    assert ("still being approached" in early, "out of reach" in late) == (True, True)
    run.balancer.limits = {"size": 3}
    report = run.train(500, losses, decay=True).balancer.report()
    assert (report.findings, report.rows["size"].role) == ([], "limit 3")


@both
def test_the_rows_hold_the_means_the_coefficients_and_the_shares(kind):
    def losses(net, seed):
        return dict(zip("abc", uneven(net, 0), strict=True))

    run = loop(kind, Net(3), 1e-9, goals=["a", "b"], preference={"a": 2})
    assert run.balancer.report().rows.keys() <= {"a", "b"}
    report, values = run.train(10, losses).balancer.report(), losses(run.model, 0)
    assert list(report.weights.values()) == run.coefficients()
    lengths = jacobian(run.model.trunk, [report.weights[t] * values[t] for t in "ab"]).norm(dim=1)
    for task, share in zip("abc", [*(lengths / lengths.sum()).tolist(), 0], strict=True):
        row, value = report.rows[task], values[task].item()
        assert (row.first, row.mean, row.share or 0) == pytest.approx(
            (value, value, share), rel=1e-4
        )
    assert [row.role for row in report.rows.values()] == ["goal", "goal", "kept weight"]


@once
def test_names_are_drawn_and_shown_as_plain_text(kind):
    names = ["_cost in $ per $\\bad", "<b>edge</b>"]
    run = loop(kind, Net()).train(40, lambda *given: dict(zip(names, uneven(*given), strict=True)))
    figure = (report := run.balancer.report()).plot()
    figure.savefig(io.BytesIO())
    assert {text.get_text() for text in figure.legends[0].get_texts()} == set(names)
    pyplot.close(figure)
    cells = [cell.text for cell in ElementTree.fromstring(report._repr_html_()).iter("td")]
    assert set(names) <= set(cells)


def test_the_history_is_bounded_and_spans_the_run():
    optimizer = torch.optim.SGD([x := torch.zeros(1, requires_grad=True)], 0.0)
    balancer = torchmoo.Balancer(optimizer, goals=[])
    with pytest.raises(ValueError, match="before the first step"):
        balancer.report().plot()
    for _ in range(7000):
        balancer.combine([x - 1]).backward()
        optimizer.step()
    steps = (figure := balancer.report().plot()).axes[0].lines[0].get_xdata()
    pyplot.close(figure)
    assert (100 < len(steps) <= 256, steps[0], steps[-1] > 6900) == (True, 1, True)


@both
def test_a_warning_has_our_class_and_points_at_the_users_line(kind):
    run = loop(kind, Net(), preference={"typo": 2})
    loss = run.combine(dict(zip("ab", uneven(run.model, 0), strict=True)))
    with warnings.catch_warnings(record=True, action="always") as said:
        loss.backward(), run.optimizer.step()
        torchmoo.minimize(lambda x: [x[0].item() * x[0], x @ x], torch.ones(30, 2), max_iter=1)
    ours = [warning for warning in said if warning.category is torchmoo.TorchmooWarning]
    assert [warning.filename for warning in ours] == [__file__] * 2
    assert issubclass(torchmoo.TorchmooWarning, UserWarning)


def test_what_is_not_finite_has_an_error_of_its_own():
    run = loop("AdamAccG", Net())
    run.combine([loss * torch.nan for loss in uneven(run.model, 0)]).backward()
    for call in (run.optimizer.step, lambda: torchmoo.simplex_qp(torch.eye(3) * torch.nan)):
        with pytest.raises(torchmoo.NotFiniteError) as caught:
            call()
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), ValueError)


@both
def test_a_report_follows_the_removal_of_a_limit(kind):
    run = loop(kind, point(), 0.03, goals=[], limits={"size": 1}).train(500, ball, decay=True)
    run.balancer.limits = None
    assert run.balancer.report().rows["size"].mean == pytest.approx(1, rel=0.05)


@pytest.mark.filterwarnings("ignore:torchmoo.*(out of reach|no task's gradient)")
@pytest.mark.parametrize(
    ("values", "finding"),
    [
        (lambda step: 1 + 0.3 * math.sin(step / 6), "swings from 0.7"),
        (lambda step: 1 + 0.3 * torch.randn(()), None),
        (lambda step: 1.2 + 0.1 * torch.randn(()), "is not met: its mean is 1.2"),
        (lambda step: -1e9 if step == 390 else 1.2, "is not met"),
        (lambda step: 0.5 + 0.3 * math.sin(step / 6), None),
    ],
    ids=["swinging", "noisy", "above", "above, with a wild batch", "below"],
)
def test_a_limit_is_judged_by_the_values_that_were_observed(values, finding):
    def losses(model, step):
        return ball(model, step) | {"size": 0 * model[0].sum() + values(step)}

    run = loop("Balancer", point(), goals=[], limits={"size": 1}).train(400, losses)
    findings = run.balancer.report().findings
    assert [finding in text for text in findings] == [True] * (finding is not None)


def test_a_limit_that_is_met_at_the_cost_of_all_else_is_reported():
    """Its loss is 2 for long, which raises the multiplier, and then lies on the limit."""

    def losses(model, step):
        level = 2.0 if step < 300 else 1.0
        return {
            "fit": ball(model, 0)["fit"],
            "size": 1e-6 * (model[0] - model[0].detach()).sum() + level,
        }

    run = loop("Balancer", point(), 1e-6, goals=[], limits={"size": 1}).train(400, losses)
    (finding,) = run.balancer.report().findings
    assert "lost their say" in finding


def test_a_gradient_that_was_large_only_at_the_start_gets_its_share_and_the_report_is_true():
    trunk = nn.Sequential(nn.Conv2d(1, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU())
    image_head = nn.Conv2d(16, 1, 1)
    mask_head = nn.Conv2d(16, 2, 1)

    def losses(model, seed):
        clean = nn.functional.avg_pool2d(torch.rand(8, 1, 10, 10), 3, 1)
        features = trunk(clean + 0.1 * torch.randn_like(clean))
        return [
            nn.functional.mse_loss(image_head(features), clean),
            nn.functional.cross_entropy(mask_head(features), (clean[:, 0] > 0.5).long()),
        ]

    run = loop("Balancer", nn.ModuleList([trunk, image_head, mask_head])).train(600, losses)
    norms = sum(jacobian(trunk, losses(None, seed)).norm(dim=1) for seed in range(20))
    lengths = torch.tensor(run.coefficients()) * norms
    share = (lengths[0] / lengths.sum()).item()
    assert share > 0.1
    assert 0.5 < run.balancer.report().rows[0].share / share < 2
