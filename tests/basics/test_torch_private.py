"""What torchmoo assumes of torch's private parts. A failure here means that torch has changed."""

import ast
import threading

import pytest
import torch
import torch._functorch.config
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.modules._functions import SyncBatchNorm
from torch.utils.checkpoint import checkpoint

from tests.paths import ROOT
from torchmoo._basics import torch_private


def test_no_other_file_uses_private_names_of_a_library():
    files = [path for path in (ROOT / "torchmoo").rglob("*.py") if path.name != "torch_private.py"]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    used = {node.attr for node in attributes} - ours - {"_replace", "_asdict"}  # public on tuples
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("torchmoo"):
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
    private = [name for name in used if name.startswith("_") and not name.endswith("__")]
    assert [
        name for name in private if not name.startswith("_foreach_")
    ] == []  # torch documents those


def test_the_names_and_saved_tensors_of_nodes():
    x = torch.ones(2, requires_grad=True)
    y = x.exp()
    assert type(y.grad_fn.next_functions[0][0]) is torch_private.AccumulateGrad
    assert torch.stack([x, x]).grad_fn.name() == torch_private.STACK
    assert [(g.dtype, g.shape) for g in torch_private.gradients_into(x.half().grad_fn)] == [
        (torch.float16, [2])
    ]
    torch_private.free_saved_tensors([y.grad_fn])
    with pytest.raises(RuntimeError, match="second time"):
        y.sum().backward()
    node = checkpoint(torch.exp, x, use_reentrant=True).grad_fn
    assert type(node).__name__ == torch_private.REENTRANT_CHECKPOINT
    assert torch_private.is_collective(SyncBatchNorm._backward_cls)
    assert not torch_private.is_collective(node)


def test_tensors_are_laid_end_to_end_whatever_their_strides_and_types():
    tensors = [torch.arange(4).view(2, 2).T.half(), torch.zeros(0, 3), torch.tensor(1e6)]
    assert torch_private.flatten_tensors(tensors).tolist() == [0, 2, 1, 3, 1e6]
    assert torch_private.flatten_tensors(tensors[:1]).tolist() == [0, 2, 1, 3]


def test_versions_hook_tables_and_the_current_pass():
    x, seen = torch.ones(2, requires_grad=True), []
    x.register_hook(lambda gradient: seen.append(torch_private.current_backward_pass()))
    x.register_post_accumulate_grad_hook(note := lambda param: None)
    x.sum().backward()
    assert seen[0] > torch_private.current_backward_pass() == -1
    assert list(torch_private.post_accumulate_hooks(x).values()) == [note]
    torch_private.gradient_hooks(x).clear()
    before = torch_private.version(x.grad)
    x.sum().backward()
    assert (len(seen), torch_private.version(x.grad)) == (1, before + 1)


def test_a_callback_comes_after_those_that_the_pass_queues_later():
    x, order = torch.ones(1, requires_grad=True), []
    queue = torch.autograd.Variable._execution_engine.queue_callback
    x.register_hook(lambda _: queue(lambda: order.append("DDP's")))
    (y := 2 * x).register_hook(lambda _: torch_private.after_backward(lambda: order.append("ours")))
    y.backward()
    assert order == ["DDP's", "ours"]
    assert torch_private.takes_hooks(torch.optim.SGD([x]))


def test_a_scaler_tells_its_stage():
    x = torch.ones(1, requires_grad=True)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(x.sum()).backward()
    assert not torch_private.has_unscaled(scaler)
    scaler.step(torch.optim.SGD([x]))
    assert torch_private.has_unscaled(scaler)


def test_donated_buffers_are_off_in_every_thread_and_only_for_a_while():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(torch._functorch.config.donated_buffer))
    with torch_private.repeated_compiled_backward([]):
        thread.start()
        thread.join()
    assert seen == [False]
    assert torch._functorch.config.donated_buffer


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_the_parts_of_ddp(one_rank):
    model = nn.parallel.DistributedDataParallel(nn.BatchNorm1d(2), static_graph=True)
    collectives = dist.group.WORLD._get_sequence_number_for_group
    output = model(torch.randn(3, 2))
    assert type(output.grad_fn).__name__ == torch_private.DDP_SINK
    before = collectives()
    with torch_private.reducers_asleep([output.grad_fn]):
        torch.autograd.grad(output.sum(), list(model.parameters()), retain_graph=True)
    assert collectives() == before
    output.sum().backward()
    assert collectives() > before


def test_the_parts_of_fsdp(one_rank):
    model = fully_shard(nn.Linear(2, 2, bias=False), mesh=init_device_mesh("cpu", (1,)))
    sharded = model.weight
    (group,) = (
        g for g in torch_private.fsdp_groups() if sharded in torch_private.fsdp_stand_ins(g)
    )
    model.set_requires_gradient_sync(False)
    loss = model(torch.ones(1, 2)).sum()
    assert torch_private.fsdp_stand_ins(group)[sharded] is model.weight is not sharded
    assert not torch_private.fsdp_is_accumulating(group)
    loss.backward()
    assert torch_private.fsdp_is_accumulating(group)
