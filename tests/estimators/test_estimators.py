import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from dask_ml.model_selection import GridSearchCV
from dask_ml.wrappers import ParallelPostFit
from helpers import linear_data
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sisnet
from sisnet import (
    AdaptiveElasticNet,
    ScreenedAdaptiveElasticNet,
    ScreenedAdaptiveElasticNetClassifier,
    SureIndependenceScreening,
)


@pytest.mark.filterwarnings("ignore:The (smaller class|model)")
@pytest.mark.parametrize(
    "estimator",
    [
        *(AdaptiveElasticNet(method=m) for m in ("aenet", "enet", "alasso", "lasso", "scad")),
        ScreenedAdaptiveElasticNet(),
        ScreenedAdaptiveElasticNetClassifier(),
        SureIndependenceScreening(),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    checks = check_estimator(estimator, on_skip=None)
    not_passed = {check["check_name"] for check in checks if check["status"] != "passed"}
    assert len(checks) > 30 and not_passed <= {"check_array_api_input"}


@pytest.mark.parametrize(
    ("kind", "p"), [(AdaptiveElasticNet, 30), (ScreenedAdaptiveElasticNet, 600)]
)
def test_every_container_gives_the_same_model(kind, p):
    X, y = linear_data(0, 150, p)
    X[3, 0], X[:, 8], X[:, 9] = np.nan, 1, X[:, 1]
    plain, frame = kind().fit(X, y), pd.DataFrame(X).add_prefix("gene")
    assert plain.coef_.shape == (p,) and set(np.flatnonzero(plain.coef_)) >= {0, 1, 2}
    for other in frame, scipy.sparse.csr_array(X), da.from_array(X, chunks=(40, 13)):
        model = kind().fit(other, y)
        np.testing.assert_allclose(model.coef_, plain.coef_, rtol=1e-7)
        np.testing.assert_allclose(model.predict(other), plain.predict(X), rtol=1e-6)
    assert list(kind().fit(frame, y).feature_names_in_) == list(frame.columns)


def test_the_screened_estimator_is_sisnet_fit():
    X, y = linear_data(1, 100, 400)
    np.testing.assert_allclose(
        ScreenedAdaptiveElasticNet().fit(X, y).predict(X), sisnet.fit(X, y, quiet=True).predict(X)
    )


def test_an_unscreened_dask_array_is_never_gathered(monkeypatch):
    monkeypatch.delattr("sisnet.engine.engine.gather_graph")
    X, y = linear_data(2, 500, 10)
    lazy = da.from_array(X, chunks=(50, 10))
    model = AdaptiveElasticNet().fit(lazy, da.from_array(y))
    assert isinstance(model.predict(lazy), da.Array) and model.score(X, y) > 0.9


def test_wide_dask_chunks_are_read_in_bounded_slabs(monkeypatch):
    monkeypatch.setattr("sisnet.sources.arrays.matrices.SLAB_BYTES", 40_000)
    X, y = linear_data(3, 100, 400)
    lazy = da.from_array(X, chunks=(10, 400))
    assert sisnet.open(lazy).block_features == 50
    assert list(np.flatnonzero(ScreenedAdaptiveElasticNet().fit(lazy, y).coef_)) == [0, 1, 2]


def test_in_a_pipeline():
    X, y = linear_data(4, 120, 500)
    pipeline = make_pipeline(SureIndependenceScreening(20), AdaptiveElasticNet())
    assert pipeline.fit(pd.DataFrame(X).add_prefix("g"), y)[0].get_feature_names_out()[0] == "g0"
    assert pipeline.fit(da.from_array(X, chunks=50), y).score(X, y) > 0.9


@pytest.mark.parametrize("scheduler", ["threads", "distributed"])
def test_with_dask_ml(scheduler, request):
    if scheduler == "distributed":
        request.getfixturevalue("client")
    X, y = linear_data(5, 150, 300)
    lazy = da.from_array(X, chunks=(50, 300))
    search = GridSearchCV(
        ScreenedAdaptiveElasticNet(), {"screen_size": [1, 30], "rounds": [1]}, cv=3
    )
    assert search.fit(lazy, y).best_params_["screen_size"] == 30
    wrapped = ParallelPostFit(ScreenedAdaptiveElasticNet()).fit(X, y)
    np.testing.assert_allclose(wrapped.predict(lazy).compute(), wrapped.estimator.predict(X))
    wrapped = ParallelPostFit(ScreenedAdaptiveElasticNetClassifier()).fit(X, 1 * (y + X[:, 9] > 0))
    np.testing.assert_allclose(
        wrapped.predict_proba(lazy).compute(), wrapped.estimator.predict_proba(X)
    )


def test_the_classifier_keeps_its_labels():
    X, y = linear_data(6, 300, 400, noise=2)
    labels, lazy = np.where(y > 0, "ill", "healthy"), da.from_array(X, chunks=100)
    model = ScreenedAdaptiveElasticNetClassifier().fit(lazy, labels)
    assert np.mean(model.predict(lazy).compute() == labels) > 0.75
    np.testing.assert_allclose(model.predict_proba(lazy), model.predict_proba(X))
