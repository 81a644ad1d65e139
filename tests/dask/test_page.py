"""The page of a study on a cluster, while its client is open and after it has closed."""

import pickle

import dask.dataframe as dd
import pytest
from distributed import Client

import gbm_tailored.dask as gd

from ..helpers import messy_frame
from ..studies.report.reading import Page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_a_page_outlasts_its_cluster():
    frame = messy_frame().assign(event=lambda rows: rows.outcome > 2, time=lambda rows: rows.age / 10)
    options = {"covariates": ["city", "income"], "folds": 2, "propensity": 0.5}
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        rows = dd.from_pandas(frame, npartitions=2)
        results = [
            gd.estimate_effect(rows, "treated", "event", **options),
            gd.estimate_survival(rows, "treated", "time", "event", 4.5, **options),
        ]
        before = [Page(result.to_html(subgroups=rows.city)) for result in results]
        summaries = [result.summary() for result in results]

    for result, page, summary in zip(results, before, summaries, strict=True):
        assert page.row("subgroups", "Oslo")[0] == str((frame.city == "Oslo").sum())
        for kept in (result, pickle.loads(pickle.dumps(result))):
            after = Page(kept.to_html())
            assert after.rows["baseline"] == page.rows["baseline"] and "sensitivity" not in after.sections
            assert after.row("estimates", "Treated") == page.row("estimates", "Treated")
            assert kept.summary() == summary
