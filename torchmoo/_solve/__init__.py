"""Smooth problems from many starts: `minimize`, `pareto_front` and their picture."""
