"""torch's protocol for our optimizers, apart from a step: groups, checkpoints and pickles."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from torchmoo._autodiff import internals
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.stored import StoredRows
from torchmoo._balance import saving
from torchmoo._balance.loss_weighting import LossWeighting
from torchmoo._balance.optimizers import OriginalParams
from torchmoo._balance.task_log import TaskLog
from torchmoo._checkpoint import current as checkpoint
from torchmoo._checkpoint import legacy
from torchmoo._optim import groups
from torchmoo._optim.closures import Closure, KnownModules
from torchmoo._optim.pending import Pending
from torchmoo._optim.pipeline import Choice
from torchmoo._optim.stages import (
    Method,
    Stages,
    fresh_progress,
    loaded_progress,
    saved_progress,
    stages_for,
)
from torchmoo._options import (
    GoalsLike,
    WeightingFunction,
    check_auto,
    check_ranges,
    check_weighting,
)


class _Run:
    """The optimizer's own attributes. Lightning calls it through a proxy, on which an attribute
    that is assigned would be lost, so they live in this object, which the two share.
    """

    stages: Stages  # for the options that were `checked`

    def __init__(self, ranks: Ranks, weighting: WeightingFunction | None) -> None:
        self.ranks, self.weighting, self.loss_weighting = ranks, weighting, LossWeighting(ranks)
        self.warn_once = self.loss_weighting.notices.warn_once
        self.progress, self.pending, self.log = (
            fresh_progress(),
            Pending(),
            TaskLog(self.loss_weighting),
        )
        self.last: tuple[Choice, dict[str, float]] | None = None  # the last step, for `stats`
        self.versions: list[int] = []  # of the parameters, as the last step left them
        self.checked: list[object] = []
        self.space = Space([], ranks)
        self.originals = OriginalParams()
        self.spare_rows: list[StoredRows] = []  # memory for G, from step to step
        self.modules = KnownModules()
        self.closure: Closure | None = None  # while it runs
        self.synchronize, self.combines, self.shows_iterate = True, False, False


class OptimizerProtocol(Optimizer):
    """The part of `MultiTaskOptimizer` that is built, checked and saved."""

    _method: ClassVar[Method]

    def __init__(
        self,
        params: ParamsT,
        process_group: ProcessGroup | None,
        weighting: WeightingFunction | None = None,
        goals: GoalsLike = None,
        **defaults: Any,
    ) -> None:
        check_weighting(weighting)
        self._run = _Run(Ranks(process_group), weighting)
        if self._run.ranks.size > 1 and internals.caller("ZeroRedundancyOptimizer.") is not None:
            raise NotImplementedError(
                "ZeroRedundancyOptimizer shows each rank a part of the parameters, but the weights "
                "depend on all of them. To shard the state, use fully_shard and optimizer.combine."
            )
        defaults = groups.plain_options(defaults)
        if goals is not None and defaults["normalize"] is None:
            defaults["normalize"] = "auto"
        check_ranges(defaults)
        super().__init__(params, defaults)
        self._run.originals = OriginalParams(self._params())
        self._prepare()
        check_auto(defaults["normalize"], goals=goals)
        self._run.loss_weighting.set_goals(goals, defaults["preference"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):
            param_group = groups.shared_options(self.param_groups[0]) | param_group
        super().add_param_group(param_group)
        try:
            group = self.param_groups[-1]
            group |= groups.plain_options({name: group[name] for name in self.defaults})
            groups.prepare_new(group, self.defaults)
            self._check([self.param_groups[0], group])
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        def finish(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            # Loaders that fill a fresh optimizer's state_dict in place need all of its tensors.
            # Accelerate only moves it to the device, maybe before the model has been sharded.
            params = [] if internals.caller("AcceleratedOptimizer.__init__") else self._params()
            blanks = self._blanks(params)
            saved["state"] |= {
                i: blanks[param] for i, param in enumerate(params) if param in blanks
            }
            checkpoint.write_optimizer(saved, *self._saved())

        # Ours run closest to torch's own work, so that the user's hooks see the whole format.
        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        run, loaded = self._run, []
        if run.shows_iterate:
            raise inside_iterate("load_state_dict")

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            with checkpoint.reading("This state_dict"):
                head, rule = checkpoint.read_optimizer(self, self._method.name, saved)
                progress, balance = loaded_progress(head["progress"]), saving.loaded_balance(rule)
                if head["weighted"] and run.weighting is None:
                    run.warn_once(
                        "this state_dict was saved with a weighting, which it does not hold. Pass "
                        "weighting= again, or the run goes on with the QP."
                    )
            for each in (run.loss_weighting.balance, balance):
                normalize = saved["param_groups"][0].get("normalize")
                check_auto(normalize, goals=each.named, limits=each.limits.given)
            loaded.append((saved, progress, balance))
            saved["param_groups"] = [dict(group) for group in saved["param_groups"]]
            legacy.add_missing_options(saved["param_groups"], self.param_groups[0]["measure_every"])
            self._check([groups.after_schedule(group) for group in saved["param_groups"]])

        def adopt(optimizer: Optimizer) -> None:
            run.pending.clear()
            saved, run.progress, balance = loaded.pop()
            run.loss_weighting.adopt(balance, self.param_groups[0]["preference"])
            checkpoint.restore_types(self, saved)
            if not run.progress.steps:  # blanks, which a move or a swap of parameters would strand
                self.state.clear()
            run.last, run.log, run.versions = None, TaskLog(run.loss_weighting), []
            self._prepare()

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        ours = {"header": checkpoint.as_text(*self._saved()), "weighting": self._run.weighting}
        return {**super().__getstate__(), checkpoint.KEY: ours | self._run.ranks.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" not in state:  # from load_state_dict: in place, since self may be a proxy
            self.state.clear()
            self.state.update(state["state"])
            self.param_groups[:] = state["param_groups"]
            return
        ours, progress, rule = checkpoint.read_pickle(state := dict(state))
        self._run = run = _Run(ours.get("ranks") or Ranks(None), ours["weighting"])
        run.progress, run.loss_weighting.balance = (
            loaded_progress(progress),
            saving.loaded_balance(rule),
        )
        super().__setstate__(state)
        self._prepare()

    def _check(self, given: list[dict[str, Any]]) -> None:
        for group in given:
            groups.check_one(group, self.defaults, self._method.solvers)
            self._check_options(group)
            groups.check_shared(group, given[0], weighted=self._run.weighting is not None)

    @staticmethod
    def _check_options(options: Mapping[str, Any]) -> None:
        """Refuse options that are in range, but not for this method."""

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _prepare(self) -> None:
        run, first = self._run, self.param_groups[0]
        first[checkpoint.KEY] = ""  # some loaders fill only the keys that they find
        if not stages_for(first, self._method, run.weighting, run.loss_weighting).is_one_pass:
            internals.allow_repeated_compiled_backward()

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        run = self._run
        run.log.catch_up()
        run.loss_weighting.catch_up()
        progress, is_weighted = saved_progress(run.progress), run.weighting is not None
        head = checkpoint.header(self, self._method.name, progress, is_weighted)
        return head, saving.saved_balance(run.loss_weighting.balance)

    def _blanks(self, params: Iterable[Tensor]) -> dict[Tensor, dict[str, object]]:
        """The state that trainable parameters without any would start from."""
        missing = (param for param in params if param.requires_grad and not self.state.get(param))
        return {p: blank for p in missing if (blank := self._method.update.blank_state(p))}


def inside_iterate(call: str) -> RuntimeError:
    return RuntimeError(
        f"{call}() was called inside `with optimizer.iterate():`, where the parameters hold x and "
        "not y. Call it after the block."
    )
