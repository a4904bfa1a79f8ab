"""The `torch.optim.Optimizer` subclasses: life cycle and state, with no mathematics."""

from torchmoo._optim.adam import AdamAccG
from torchmoo._optim.base import MultiTaskOptimizer
from torchmoo._optim.paper import AccG, AccGNoQ, InertialG, SteepestDescent

__all__ = ["AccG", "AccGNoQ", "AdamAccG", "InertialG", "MultiTaskOptimizer", "SteepestDescent"]
