"""What torchmoo assumes of torch's private parts. A failure here means that torch has changed."""

import ast
import subprocess
import sys
import threading

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.modules._functions import SyncBatchNorm
from torch.utils.checkpoint import checkpoint

import torchmoo
from tests.paths import ROOT
from torchmoo._autodiff import internals


def test_no_other_file_uses_private_names_of_a_library():
    files = [path for path in (ROOT / "torchmoo").rglob("*.py") if path.name != "internals.py"]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    used = {node.attr for node in attributes} - ours - {"_replace", "_asdict"}  # public on tuples
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("torchmoo"):
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
    assert [name for name in used if name.startswith("_") and not name.endswith("__")] == []


@pytest.mark.parametrize("name", internals._NAMES)
def test_every_private_name_is_there(name):
    assert callable(getattr(internals, name))


def test_a_private_name_that_is_gone_breaks_one_feature_with_a_clear_message():
    script = """
import torch
x = torch.ones(2, requires_grad=True)
torch.optim.SGD([x])  # torch's own lazy imports need the names
del torch._C._current_graph_task_id, torch._foreach_addcmul_, torch._disable_dynamo
import torchmoo
torchmoo.AccG([x], 0.1).step(lambda: [x[0] ** 2, x[1] ** 2])
assert x.sum() < 2
try:
    torchmoo.AdamAccG([x]).step(lambda: [x[0] ** 2, x[1] ** 2])
except NotImplementedError as error:
    print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "torch._foreach_addcmul_ is missing" in printed
    assert "Upgrade torchmoo" in printed


def test_a_private_attribute_that_is_gone_is_explained(monkeypatch):
    x, scaler = torch.ones(2, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = torchmoo.AccG([x], 0.1)
    optimizer.backward(x.square(), scaler=scaler)
    monkeypatch.delattr(scaler, "_per_optimizer_states")
    with pytest.raises(AttributeError, match="private part of torch"):
        optimizer.step()


def test_the_names_and_saved_tensors_of_nodes():
    x = torch.ones(2, requires_grad=True)
    y = x.exp()
    assert type(y.grad_fn.next_functions[0][0]) is internals.Leaf
    assert torch.stack([x, x]).grad_fn.name() == internals.STACK
    assert [(g.dtype, g.shape) for g in internals.gradients_into(x.half().grad_fn)] == [
        (torch.float16, [2])
    ]
    internals.free(internals.saved_tensors([y.grad_fn]))
    with pytest.raises(RuntimeError, match="second time"):
        y.sum().backward()
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        internals.prepare_for_repeated_passes(checkpoint(torch.exp, x, use_reentrant=True).grad_fn)
    assert internals.is_collective(SyncBatchNorm._backward_cls)


def test_tensors_are_laid_end_to_end_whatever_their_strides_and_types():
    tensors = [torch.arange(4).view(2, 2).T.half(), torch.zeros(0, 3), torch.tensor(1e6)]
    assert internals.flatten_tensors(tensors).tolist() == [0, 2, 1, 3, 1e6]
    assert internals.flatten_tensors(tensors[:1]).tolist() == [0, 2, 1, 3]


def test_versions_hook_tables_and_the_current_pass():
    x, seen = torch.ones(2, requires_grad=True), []
    x.register_hook(lambda gradient: seen.append(internals.current_backward_pass()))
    x.register_post_accumulate_grad_hook(note := lambda param: None)
    x.sum().backward()
    assert seen[0] > internals.current_backward_pass() == -1
    assert list(internals.post_accumulate_hooks(x).values()) == [note]
    internals.gradient_hooks(x).clear()
    before = internals.version(x.grad)
    x.sum().backward()
    assert (len(seen), internals.version(x.grad)) == (1, before + 1)
    with internals.keeping_versions(x.grad):
        x.grad.zero_()
    assert internals.version(x.grad) == before + 1


def test_a_callback_comes_after_those_that_the_pass_queues_later():
    x, order = torch.ones(1, requires_grad=True), []
    queue = torch.autograd.Variable._execution_engine.queue_callback
    x.register_hook(lambda _: queue(lambda: order.append("DDP's")))
    (y := 2 * x).register_hook(lambda _: internals.after_backward(lambda: order.append("ours")))
    y.backward()
    assert order == ["DDP's", "ours"]
    assert internals.takes_hooks(torch.optim.SGD([x]))


def test_a_scaler_tells_its_stage_and_is_found_among_the_callers():
    x, scaler, seen = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu"), []
    optimizer = torch.optim.SGD([x])
    optimizer.register_step_pre_hook(lambda *_: seen.append(internals.caller("GradScaler.")))
    scaler.scale(x.sum()).backward()
    assert not internals.has_unscaled(scaler)
    optimizer.step(), scaler.step(optimizer)
    assert internals.has_unscaled(scaler)
    assert seen == [None, scaler]


def test_the_compilers_state():
    internals.allow_repeated_compiled_backward()
    seen = []
    thread = threading.Thread(target=lambda: seen.append(torch._functorch.config.donated_buffer))
    thread.start(), thread.join()
    assert seen == [False]
    torch.compiler.reset()
    assert not internals.anything_is_compiled()
    torch.compile(lambda x: x + 1, backend="eager")(torch.ones(1))
    assert internals.anything_is_compiled()
    torch.compiler.reset()


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_the_parts_of_ddp(one_rank):
    model = nn.parallel.DistributedDataParallel(nn.BatchNorm1d(2), static_graph=True)
    before = internals.collectives_so_far(None)
    internals.join_buffer_broadcast(model)
    assert internals.collectives_so_far(None) > before
    output = model(torch.randn(3, 2))
    assert type(output.grad_fn).__name__ == internals.DDP_SINK
    before = internals.collectives_so_far(None)
    with internals.reducers_asleep([output.grad_fn]):
        torch.autograd.grad(output.sum(), list(model.parameters()), retain_graph=True)
    assert internals.collectives_so_far(None) == before
    output.sum().backward()
    assert internals.collectives_so_far(None) > before


def test_the_parts_of_fsdp(one_rank):
    model = fully_shard(nn.Linear(2, 2, bias=False), mesh=init_device_mesh("cpu", (1,)))
    sharded = model.weight
    (group,) = (g for g in internals.fsdp_groups() if sharded in internals.fsdp_stand_ins(g))
    model.set_requires_gradient_sync(False)
    loss = model(torch.ones(1, 2)).sum()
    assert internals.fsdp_stand_ins(group)[sharded] is model.weight is not sharded
    assert not internals.fsdp_is_accumulating(group)
    loss.backward()
    assert internals.fsdp_is_accumulating(group)
