import sys

import pytest
from matplotlib.figure import Figure

from torchmoo import plot_front


def test_two_and_three_objectives_are_drawn():
    ax = plot_front([[1, 2], [3, 4]], Figure().add_subplot(), label="mine")
    assert ax.collections[0].get_offsets().tolist() == [[1, 2], [3, 4]]
    assert ax.collections[0].get_label() == "mine"
    assert plot_front([[1, 2, 3]]).get_zlabel() == "$f_3$"


def test_what_cannot_be_drawn_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="2 or 3"):
        plot_front([[1, 2, 3, 4]])
    with pytest.raises(ValueError, match="projection='3d'"):
        plot_front([[1, 2, 3]], Figure().add_subplot())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_front([[1, 2]])
