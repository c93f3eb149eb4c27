import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torchmem as tm


@pytest.fixture(autouse=True)
def _headless():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def test_each_curve_is_drawn_beside_the_digital_one():
    losses = list(torch.tensor([3.0, 2.0], requires_grad=True))
    ax = tm.plot.learning({"mixed": [3, 1.5], "outer": losses}, [3, 1, 0.5], y="loss")
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {
        "digital": [[0, 3], [1, 1], [2, 0.5]],
        "mixed": [[0, 3], [1, 1.5]],
        "outer": [[0, 3], [1, 2]],
    }
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("epochs", "loss")


@pytest.mark.parametrize("scores", [[], 3.0, ["high"]])
def test_what_is_no_curve_is_refused(scores):
    with pytest.raises((ValueError, TypeError), match="on the chip"):
        tm.plot.learning(scores)
