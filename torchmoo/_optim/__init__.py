"""The `torch.optim.Optimizer` subclasses. Start with accg.py, which holds the paper's methods."""
