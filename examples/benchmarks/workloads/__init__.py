"""The suite's training problems.

Each has a ``model`` and a number of ``steps``. ``draw()`` gives a batch, ``losses(*batch)`` a
dict of losses, and ``error()`` the score, where lower is better.
"""
