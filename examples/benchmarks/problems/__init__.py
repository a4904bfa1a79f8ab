"""Problems that the benchmarks and the tests share.

design.py, fitting.py and published.py have problems for `pareto_front`. The others have training
problems, each with a ``model`` and a number of ``steps``. ``draw()`` gives a batch,
``losses(*batch)`` a dict of losses, and ``error()`` the score, where lower is better.
Those on real data have ``metrics(rows)``, with one figure for each task, in place of ``error()``.
"""
