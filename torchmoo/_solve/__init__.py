"""Smooth problems from many starts: `minimize`, `pareto_front` and their picture.

Throughout, a problem has ``m`` objectives and ``n`` variables, and G holds the objectives'
gradients as rows.
"""
