"""The benchmark and the example of the splines."""

import math
import re
import runpy
import sys

import numpy as np
import pytest
import splines
from clouds import ROOT, scatter


def test_the_benchmark_ranks_the_methods_on_a_smooth_field(tmp_path):
    pos = scatter(800, 2).numpy()
    np.savez(tmp_path / "wave.npz", pos=pos, values=np.sin(4 * pos), names=["dx", "dy"])
    errors = splines.measure_errors([tmp_path / "wave.npz"])
    assert len(errors) == 4
    for own in errors.values():
        assert own["Nearest sample"] > own["3NN"] > own["SciPy linear"] > own[splines.AUTO]
        assert own[splines.SPLINE] == pytest.approx(own["SciPy RBF"], rel=0.5)


def test_a_case_that_one_method_fails_counts_for_none():
    even = dict.fromkeys(splines.METHODS, 1.0)
    errors = {
        ("a", "`fps`", 0.25): {**even, splines.SPLINE: 0.1},
        ("b", "`fps`", 0.25): {**even, "SciPy RBF": math.nan},
    }
    text = splines.summarise(errors)
    assert f"| {splines.SPLINE} | +20.0 | +20.0 | +20.0 | 0 of 2 |" in text
    assert "| SciPy RBF | +0.0 | +0.0 | +0.0 | 1 of 2 |" in text


@pytest.mark.slow
def test_moving_the_control_points_fits_a_deformation_better(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "100", "--picture", str(tmp_path / "a.png")])
    runpy.run_path(ROOT / "examples" / "fit_deformation.py", run_name="__main__")
    errors = [float(error) for error in re.findall(r"([\d.]+)%", capsys.readouterr().out)]
    three_neighbours, _, _, _, spline, spline_held = errors
    assert spline < min(three_neighbours, spline_held) / 2 and (tmp_path / "a.png").exists()
