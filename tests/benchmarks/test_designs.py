import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ks_2samp

from benchmarks.helpers.designs import all_designs, jobs


@pytest.mark.parametrize("name", all_designs(None))
def test_the_true_scores_recover_the_true_effect(name):
    design = all_designs(None)[name]
    draws = [design.draw(seed) for seed in range(1 if name == "large" else 20)]
    assert_array_equal(design.draw(0).y, draws[0].y)
    t, y, e, effect = (np.concatenate([getattr(d, key) for d in draws]) for key in ("t", "y", "score", "unit_effect"))
    errors = (t - e) * (y - y.mean()) - e * (1 - e) * effect  # mean zero, with weights that stay bounded
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(t)) < 0.5 * abs(np.mean(e * (1 - e) * effect))
    assert effect.mean() == pytest.approx(design.population_effect, abs=4 * effect.std() / np.sqrt(len(t)) + 1e-9)


def test_acic_matches_the_organisers_draws(data_dir):
    official, designs = pd.read_csv(data_dir / "acic2017" / "official_first_replication.csv.gz"), all_designs(data_dir)
    settings = official.groupby(["errors", "magnitude", "noise", "confounding"])
    assert len(settings) == 32 == sum(name.startswith("acic") for name in designs)
    for (errors, *switches), theirs in settings:
        draws = [designs[f"acic_{errors}_{''.join(map(str, switches))}"].draw(seed) for seed in range(3)]
        ours, e = draws[0], draws[0].score
        assert ours.X.shape[0] == len(theirs) == 4302
        if errors != "heteroskedastic":  # The published file lacks these.
            assert_allclose(ours.unit_effect, theirs.alpha, atol=1e-6)
        for direction in (1, e - 0.5):
            assert abs(np.sum(direction * (theirs.z - e))) < 4 * np.sqrt(np.sum(direction**2 * e * (1 - e)))
        # Where two draws give a row the same treatment, their outcomes differ by noise alone.
        gaps = [
            (y - ours.y)[t == ours.t] for t, y in ((theirs.z.to_numpy(), theirs.y.to_numpy()), (draws[1].t, draws[1].y))
        ]
        assert gaps[0].std() == pytest.approx(gaps[1].std(), rel=0.1)
        assert ks_2samp(*gaps).statistic < 0.08


def test_ihdp_and_jobs(data_dir):
    ihdp = all_designs(data_dir)["ihdp"].draw(0)
    assert (ihdp.X.shape, ihdp.t.sum(), round(ihdp.truth(), 2)) == ((747, 25), 139, 4.02)
    split = jobs(data_dir, 0)
    assert split.X.shape == (2570, 17) and split.truth("att") == pytest.approx(0.07794, abs=1e-5)
