import io
import sys

import matplotlib
import pytest
import torch
from matplotlib.figure import Figure

from torchmoo import pareto_front, plot_front
from torchmoo._solve.front import Front


def test_two_and_three_objectives_are_drawn():
    ax = plot_front([[1, 2], [3, 4]], Figure().add_subplot(), label="mine")
    assert ax.collections[0].get_offsets().tolist() == [[1, 2], [3, 4]]
    assert ax.collections[0].get_label() == "mine"
    assert plot_front([[1, 2, 3]]).get_zlabel() == "$f_3$"


def test_the_picked_point_is_marked_however_it_is_given():
    front = pareto_front(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [3.0], points=5)
    values = front.pick()[1].tolist()
    for picked in (front.pick(), front.pick()[1], tuple(values)):
        ax = plot_front(front, Figure().add_subplot(), picked=picked)
        assert ax.collections[1].get_offsets().tolist() == [values]


def test_four_objectives_are_lines_across_parallel_axes():
    rows = [[0, 10, 5, -1], [2, 30, 5, -3], [1, 15, 5, -2]]
    ax = plot_front(rows, Figure().add_subplot(), picked=rows[2], color="black")
    heights = [line[:, 1].tolist() for line in ax.collections[0].get_segments()]
    assert heights == [[0, 0, 0, 1], [1, 1, 0, 0], [0.5, 0.25, 0, 0.5]]
    assert ax.lines[0].get_ydata().tolist() == heights[2]
    assert [text.get_text() for text in ax.texts[:4]] == ["0", "2", "10", "30"]
    assert ax.get_xticklabels()[3].get_text() == "$f_4$"


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("name", ["US$ per CA$", "cost_$/margin_$", "$"])
def test_a_name_with_dollar_signs_is_drawn_as_text(name, count):
    values = torch.eye(count)
    front = Front(values, values, values[0], (name, "b", "c", "d")[:count])
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        axes = Figure().add_subplot(projection="3d" if count == 3 else None)
        plot_front(front, axes).figure.savefig(svg := io.StringIO(), format="svg")
    assert f">{name}<" in svg.getvalue()


def test_what_cannot_be_drawn_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="2 or more"):
        plot_front([[1]])
    with pytest.raises(ValueError, match="picked has 3 values"):
        plot_front([[1, 2]], picked=[1, 2, 3])
    with pytest.raises(ValueError, match="projection='3d'"):
        plot_front([[1, 2, 3]], Figure().add_subplot())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_front([[1, 2]])
