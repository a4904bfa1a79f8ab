"""Loss weighting in one backward pass: goals, limits and `Balancer`. Start with goals.py."""
