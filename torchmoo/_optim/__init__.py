"""The `torch.optim.Optimizer` subclasses: torch's protocol, with no mathematics."""

from torchmoo._optim.optimizers import AccG, AccGNoQ, AdamAccG, InertialG, SteepestDescent

__all__ = ["AccG", "AccGNoQ", "AdamAccG", "InertialG", "SteepestDescent"]
