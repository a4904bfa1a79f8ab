"""Problems that the examples, the benchmarks and the tests share.

design.py, fitting.py and published.py have problems for `pareto_front`. The others have training
problems, each with a ``model`` and a number of ``steps``. ``draw()`` gives a batch,
``losses(*batch)`` a dict of losses, and ``error()`` the score, where lower is better.
"""
