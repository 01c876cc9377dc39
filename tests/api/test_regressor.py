"""`lifmpi.Kriging` among scikit-learn's tools."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import lifmpi


@parametrize_with_checks([lifmpi.Kriging(family="exponential", threads=1)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_it_agrees_with_a_gaussian_process():
    X = np.random.default_rng(0).random((30, 2))
    y, fix = np.sin(5 * X[:, 0]), {"variance": 2, "range": 0.2, "smoothness": 1.5, "nugget": 0.1}
    theirs = GaussianProcessRegressor(2 * Matern(0.2 * 3**0.5, nu=1.5) + WhiteKernel(0.1), optimizer=None).fit(X, y)
    ours = lifmpi.Kriging(mean="zero", fix=fix).fit(X, y)
    assert np.array(ours.predict(X + 0.05, True)) == pytest.approx(np.array(theirs.predict(X + 0.05, True)), abs=1e-6)


def test_in_a_pipeline_with_named_columns():
    X = pd.DataFrame(np.random.default_rng(0).random((300, 3)), columns=["cover", "east", "north"])
    y = lifmpi.simulate(X[["east", "north"]], parameters={"nugget": 0.01}) + 4 * X.cover
    steps = ("passthrough", ["east", "north"]), (StandardScaler(), ["cover"])
    columns = make_column_transformer(*steps, verbose_feature_names_out=False).set_output(transform="pandas")
    pipeline = make_pipeline(columns, lifmpi.Kriging())
    assert cross_val_score(pipeline, X, y, cv=3).min() > 0.85
    assert pipeline.fit(X, y)[-1].fit_.coefficients["cover"]["estimate"] == pytest.approx(4 * X.cover.std(), rel=0.05)
