"""The rule, and the road on which it takes one backward pass a step. Start with rule.py."""
