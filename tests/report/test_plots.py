"""Plots stay readable with as many detectors as the shipped studies have."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from hubsec.report import plots


def results(names):
    rows = [
        {"detector": name, "attack": "bias", "strength": "weak", "f_score": 0.5, "time_s": time_s}
        for name in names
        for time_s in (0, 1)
    ]
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("count", "name"), [(3, "chi2"), (6, "autoencoder"), (13, "windowed-chi2"), (10, "m" * 22)]
)
def test_a_heat_maps_names_do_not_overlap(count, name):
    figure = plots.heat_map(results([f"{name}{k}" for k in range(count)]), "f_score", "F-score")
    figure.draw_without_rendering()
    panel = figure.axes[0]
    labels, apart = panel.get_xticklabels(), panel.get_window_extent().width / count
    if angle := np.radians(labels[0].get_rotation()):  # slanted names lie in parallel strips
        assert apart * np.sin(angle) > labels[0].get_fontsize() * figure.dpi / 72
    else:
        boxes = [label.get_window_extent() for label in labels]
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


def test_each_detectors_curve_looks_different():
    figure = plots.curves(results(map(str, range(14))), ("time_s", "time"), ("f_score", "F-score"))
    assert len({(line.get_color(), line.get_linestyle()) for line in figure.axes[0].lines}) == 14
