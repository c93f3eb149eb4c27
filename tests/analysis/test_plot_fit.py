import numpy as np
import pytest
from matplotlib.figure import Figure

import torchmem as tm
from tests.memristors.measured.files import CURVES
from torchmem.analysis.plot import fit
from torchmem.memristors.pulsed import PulsedMemristor

ROWS = CURVES / "made_up_rows.txt"


@pytest.mark.parametrize(
    ("build", "points"),
    [
        (lambda: tm.TabulatedMemristor.from_csv(ROWS, 1e-3, branch="falling"), [28]),
        (lambda: PulsedMemristor.from_csv(ROWS), [22, 28]),
    ],
)
def test_each_curve_is_drawn_through_its_points(build, points):
    ax = fit(build(), Figure().subplots())
    assert ax.get_ylabel() == "conductance (nS)"
    assert [len(dots.get_offsets()) for dots in ax.collections] == points
    for dots, line in zip(ax.collections, ax.lines, strict=False):
        x, y = np.array(dots.get_offsets()).T
        np.testing.assert_allclose(np.interp(x, *line.get_data()), y, atol=0.06 * y.max())


def test_a_law_without_points_is_refused():
    with pytest.raises(TypeError, match="memductance_curve"):
        fit(tm.HPMemristor())
    law = tm.TabulatedMemristor([0, 1, 2, 3], [1, 2, 3, 4])
    del law.points
    with pytest.raises(ValueError, match="fit it again"):
        fit(law)
