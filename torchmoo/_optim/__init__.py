"""The `torch.optim.Optimizer` subclasses: torch's protocol, with no mathematics."""

from torchmoo._optim.old_formats import provide_old_modules
from torchmoo._optim.optimizers import AccG, AccGNoQ, AdamAccG, InertialG, SteepestDescent

__all__ = ["AccG", "AccGNoQ", "AdamAccG", "InertialG", "SteepestDescent"]

provide_old_modules([AccG, AccGNoQ, AdamAccG, InertialG, SteepestDescent])
