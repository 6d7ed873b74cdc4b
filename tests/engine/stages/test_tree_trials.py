"""Later repeats try boosted trees only where the first repeat found that they help."""

import numpy as np
import pandas as pd
import pytest

import fwlearn as fw
from fwlearn.learners.default import model


@pytest.mark.parametrize(("folds_that_keep_trees", "trials"), [(0, 5), (1, 5), (2, 15)])
def test_trees_that_few_folds_kept_are_not_tried_again(folds_that_keep_trees, trials, monkeypatch):
    calls = []

    def fit_trees(*arguments):
        calls.append(arguments)
        return (lambda x, score: 0 * score) if len(calls) <= folds_that_keep_trees else None

    monkeypatch.setattr(model, "fit_trees", fit_trees)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"])
    estimand = fw.MissingAtRandom(outcome="y", covariates=["x"], propensity_model=0.8)
    fw.fit(data.assign(y=data.y.mask(data.index % 5 == 0)), estimand, repeats=3, n_jobs=1)
    assert len(calls) == trials
