import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt
from gbm_tailored.plugin.pilot.terms import sampling

from ..studies.heterogeneity.conftest import COVARIATES, customers, distance
from .clusters import QUICK, from_parts

pytestmark = pytest.mark.xdist_group("dask")


@pytest.mark.slow
def test_a_study_on_a_cluster_learns_from_a_sample_and_predicts_dask_frames(client, monkeypatch):
    study, new = customers(3000).assign(shop=np.arange(3000) % 70), customers(600, seed=1)
    frame = dd.from_pandas(study, 3)
    result = gt.dask.estimate_effect(
        frame, "t", "y", QUICK, covariates=COVARIATES, groups="shop", folds=2, client=client
    )

    treat = study.city == "Oslo"
    by_hand = (treat * client.compute(result.pseudo_outcome, sync=True)).mean()
    for given in (treat, frame.city == "Oslo"):
        assert result.policy_gain(given).estimate == pytest.approx(by_hand)

    pseudo_outcome = client.compute(result.pseudo_outcome, sync=True)
    by_hand = np.linalg.lstsq(np.c_[np.ones(3000), study.age, study.member], pseudo_outcome, rcond=None)[0]
    for covariates in (["age", "member"], frame[["age", "member"]]):
        assert_allclose(result.projection(covariates)["estimate"], by_hand)
    with pytest.warns(gt.LeakageWarning):
        result.policy_gain(study.y > study.y.median())

    monkeypatch.setattr(sampling, "_MOST_ROWS", 2000)
    effects = result.conditional_effects()
    assert 1800 < len(effects._learner.sample.part) < 2200
    assert distance(effects.predict(new), new.truth) < 0.3 and effects.ranking.conf_int()[0] > 0.4
    rule = effects.policy(cost=1.2, max_depth=1)
    assert rule.conditions() == ["city is Oslo"] and rule.gain.clusters == 70
    assert effects.groups(2).equality_p_value < 1e-6

    lazy = from_parts(new[:200], new[:0], new[200:])
    scores, predicted, decided = client.compute([model.predict(lazy) for model in (result, effects, rule)], sync=True)
    pd.testing.assert_frame_equal(scores, result.predict(new).to_frame(), check_index_type=False)
    assert_allclose(predicted, effects.predict(new))
    assert_array_equal(decided, rule.predict(new))
    with pytest.raises(ValueError, match="X lacks covariates"):
        effects.predict(lazy.drop(columns="age"))
