"""Devices, compilers and wrappers, with which a sum works."""

import collections
import copy
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchmoo
from tests.balance.loops import Loop, both, for_one_pass, loop, twins, uneven
from tests.host_reads import HostReads
from tests.optim.toys import Net, assert_same, flat, saved_and_loaded


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.types = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.add(function.overloadpacket.__name__)
        self.types.add(getattr(result, "dtype", None))
        return result


def with_sgd(model, **options):
    optimizer = torch.optim.SGD(model.parameters(), 1e-5, momentum=0.5)
    return Loop(model, optimizer, torchmoo.Balancer(optimizer, **{"goals": "all"} | options))


def squares(net, seed):
    first, second = (net[0] - 1).square()
    return {"a": first, "b": 100 * second, "a metric": first.detach()}


@pytest.mark.filterwarnings("ignore:torchmoo.*metric")
@pytest.mark.parametrize("goals", ["all", []])
def test_the_host_reads_and_sends_in_at_most_one_step_of_ten(goals):
    run = with_sgd(nn.ParameterList([torch.zeros(2)]), goals=goals)
    operations = Operations()
    reading = 0
    sending = 0
    for seed in range(300):
        operations.names.discard("lift_fresh")  # A tensor that is made from numbers on the host.
        with operations, HostReads() as reads:
            run.train([seed], squares)
        reading += reads.count > 0
        sending += "lift_fresh" in operations.names
    assert 10 <= reading <= 30
    assert sending <= 30
    assert "take" not in operations.names  # Apple's MPS has neither this nor float64
    assert torch.float64 not in operations.types


def test_adam_accg_reads_only_its_gradients_norm_in_an_ordinary_step():
    run = loop("AdamAccG", Net()).train(10)
    with HostReads() as reads:
        run.train(range(10, 20))
    assert reads.count == 10


@both
def test_logging_and_saving_change_nothing(kind):
    run, twin = twins(kind, Net())
    for seed in range(70):
        run.train([seed]).balancer.stats(), run.optimizer.state_dict()
    assert run.snapshot() == twin.train(70).snapshot()


def lines_run(call):
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += event == "line"
        return trace if frame.f_globals["__name__"].startswith("torchmoo") else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(before)
    return count


@both
@pytest.mark.parametrize("goals", [[], "all"])
def test_names_that_are_absent_cost_an_ordinary_step_nothing(kind, goals):
    def cost(names):
        def losses(net, seed):
            return {f"user {i}": (net[0][i] - 1) ** 2 for i in range(names if seed == 0 else 2)}

        preference = {f"user {i}": 1 + i % 3 for i in range(names)}
        model = nn.ParameterList([torch.zeros(names)])
        run = loop(kind, model, goals=goals, preference=preference).train(8, losses)
        return lines_run(lambda: run.train([8], losses))

    assert cost(1000) <= cost(10)


def test_a_preference_for_each_of_many_names_is_not_compared_with_every_name():
    class Counted(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(1)
            return str.__eq__(self, other)

    comparisons, names = [], [Counted(f"task {i}") for i in range(300)]
    assert torchmoo._options.unknown_preferences(dict.fromkeys(names, 1.0), tuple(names)) is None
    assert len(comparisons) < 1000


@both
def test_a_backward_pass_in_two_parts_is_read_whole_and_before_clipping(kind):
    def trained(run, in_parts):
        for seed in range(40):
            x = torch.randn(8, 4, generator=torch.Generator().manual_seed(seed)).double()
            features = run.model.trunk(x)
            cut = features.detach().requires_grad_() if in_parts else features
            first, second = ((head(cut) - x[:, :1]).square().mean() for head in run.model.heads)
            run.optimizer.zero_grad()
            losses = [first, 100 * second]
            run.combine(losses if in_parts else for_one_pass(losses)).backward()
            if in_parts:
                features.backward(cut.grad)
            nn.utils.clip_grad_norm_(run.model.parameters(), 0.1)
            run.optimizer.step()
        assert not any(param._post_accumulate_grad_hooks for param in run.model.parameters())
        return run.model

    run, twin = twins(kind, Net())
    assert_same(trained(run, in_parts=True), trained(twin, in_parts=False))


@both
def test_fullgraph_names_the_recipe_which_trains_as_eager_code_does(kind):
    def losses(net, x):
        return [unit * (y - x[:, 0]).square().mean() for unit, y in zip((1, 9), net(x))]  # noqa: B905

    (run, twin), x = twins(kind, Net()), torch.randn(8, 4).double()
    options = {"fullgraph": True, "backend": "aot_eager"}
    torch.compiler.reset()
    with pytest.raises(Exception, match="compile a function that returns the losses"):
        torch.compile(lambda x: run.balancer.combine(losses(run.model, x)), **options)(x)
    compiled = torch.compile(losses, **options)
    run.train(40, lambda net, _: compiled(net, x))
    torch.compiler.reset()
    assert_same(run.model, twin.train(40, lambda net, _: for_one_pass(losses(net, x))).model)


@pytest.mark.parametrize("by_keyword", [False, True])
def test_a_step_with_a_closure_equals_one_without(by_keyword):
    run, twin = twins("Balancer", Net())
    for seed in range(40):

        def closure(seed=seed):
            run.optimizer.zero_grad()
            run.combine(uneven(run.model, seed)).backward()
            return seed

        assert (
            run.optimizer.step(closure=closure) if by_keyword else run.optimizer.step(closure)
        ) == seed
    assert run.snapshot() == twin.train(40).snapshot()


class SharesGroups(torch.optim.Optimizer):
    """As SAM's wrappers do. Saving and loading run none of the inner optimizer's hooks."""

    def __init__(self, params):
        super().__init__(params, {})
        self.base_optimizer = torch.optim.SGD(self.param_groups, 1e-4)

    def step(self):
        self.base_optimizer.step()

    def load_state_dict(self, saved):
        super().load_state_dict(saved)
        self.base_optimizer.param_groups = self.param_groups


class LoadsByItself(torch.optim.SGD):
    def load_state_dict(self, saved):
        self.param_groups[0]["lr"] = saved["param_groups"][0]["lr"]


class NeverInitialised(torch.optim.Optimizer):
    """As timm's Lookahead is."""

    def __init__(self, params):
        self._base = inner = torch.optim.SGD(params, 1e-4)
        self._optimizer_step_post_hooks = collections.OrderedDict()
        for name in ("param_groups", "step", "zero_grad", "state_dict", "load_state_dict"):
            setattr(self, name, getattr(inner, name))


WRAPPERS = {
    "shares groups": SharesGroups,
    "loads by itself": lambda params: LoadsByItself(params, 1e-4),
    "never initialised": NeverInitialised,
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("at", [2, 20, 34])
def test_a_wrapper_that_runs_no_hooks_trains_and_resumes_exactly(name, at):
    def built(model, make=WRAPPERS[name]):
        optimizer = make(list(model.parameters()))
        stepping = getattr(optimizer, "base_optimizer", optimizer)
        return Loop(model, optimizer, torchmoo.Balancer(stepping, goals="all"))

    model = Net()
    plain = built(copy.deepcopy(model), lambda params: torch.optim.SGD(params, 1e-4)).train(80)
    saved = saved_and_loaded(built(model).train(at).optimizer.state_dict())
    resumed = built(copy.deepcopy(model))
    resumed.optimizer.load_state_dict(saved)
    assert torch.equal(flat(resumed.train(range(at, 80)).model), flat(plain.model))


def test_an_optimizer_that_saves_no_groups_is_reported():
    class SavesItsRate(torch.optim.SGD):
        def state_dict(self):
            return {"lr": self.param_groups[0]["lr"]}

        def load_state_dict(self, saved):
            self.param_groups[0].update(saved)

    torchmoo.Balancer(optimizer := SavesItsRate(Net().parameters()))
    with pytest.warns(UserWarning, match="has not restored the Balancer"):
        optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("options", [{"line_search_fn": None}, {"tolerance_grad": 1e-10}])
def test_an_optimizer_with_a_line_search_is_refused_with_the_hand_over(options):
    """The options are those of DeepXDE's NNCG, and of scimba's SSBroyden."""
    with pytest.raises(TypeError, match=r"along a line.*Adam first.*weights"):
        torchmoo.Balancer(torch.optim.Optimizer(Net().parameters(), options))
