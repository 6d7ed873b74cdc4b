import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwlearn as fw
from fwlearn.series.tuning import TUNING


@pytest.mark.parametrize("options", [{"by": ["x", "z"]}, {"by": "x", "cluster": "unit"}], ids=str)
def test_the_shortcuts_for_many_rows_change_no_weight(options, monkeypatch):
    rng = np.random.default_rng(0)
    data = {
        "x": rng.uniform(-1, 1, 8000),
        "z": rng.lognormal(size=8000),
        "unit": np.arange(8000) // 5,
    }
    data["y"] = np.sin(3 * data["x"]) * (1 + 0.3 * np.log(data["z"])) + rng.standard_t(4, 8000)
    quick = fw.fit(data, fw.Mean(outcome="y"), **options)
    monkeypatch.setitem(vars(TUNING), "shortcut_rows", np.inf)
    whole = fw.fit(data, fw.Mean(outcome="y"), **options)
    assert quick.diagnostics["sizes"] == pytest.approx(whole.diagnostics["sizes"], abs=1e-3)
    assert_allclose(quick.table().iloc[:, -6:-2], whole.table().iloc[:, -6:-2], atol=1e-4)
