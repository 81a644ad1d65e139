"""The rows from which effects are learnt: in one place, and dealt into four quarters of three folds each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ...plugin.pilot.terms.sampling import fit_on_sample
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import Folds
from ...weighting.cross_fitting.memory import MemoryBackend
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.split import CrossFit, Split, average, cross_fit_study
from .cluster_levels import mean_addition

#: The quarters keep the rows that teach a model apart from those that judge it. The folds cross-fit any of them.
QUARTERS, FOLDS = 4, 3
_PARTS = QUARTERS * FOLDS
#: Pieces of a count are merged within runs of 60 before they are split again, which keeps their number level.
_MERGED_RUN = 60
#: Named clusters are split if 90% of the outcomes lie in clusters that have 24.
_LARGE_CLUSTER, _MOSTLY = 2 * _PARTS, 0.9


def _detached(rows: FittedStudy) -> FittedStudy:
    """Return rows that do not refer to the table from which they were taken."""
    return replace(rows, X=Covariates(rows.X.values, rows.X.schema))


def _with_source(rows: FittedStudy) -> FittedStudy:
    """Return rows that know their place in the user's table, by which a model that reads frames finds them."""
    return replace(rows, source=rows.offset + (np.arange(len(rows.t)) if rows.source is None else rows.source))


def _gathered(study: Blocks[FittedStudy], fitting: Fitting) -> tuple[FittedStudy, MemoryBackend]:
    """Return the rows that have a weight. From a Dask cluster, they are a sample as large as the term model's."""
    backend, study = fitting.fitters[0].backend, study.map(_with_source)
    if isinstance(backend, MemoryBackend):
        rows = study.only()
        return (rows if rows.w.all() else _detached(rows.take(np.flatnonzero(rows.w)))), backend
    rows = fit_on_sample(study, backend.schema, _detached)
    if len(rows.t) < study.sum(lambda block: np.count_nonzero(block.w)):
        rows = replace(rows, count=None)  # Pieces were drawn whole, so each is now one unit.
    groups = None if rows.groups is None else np.unique(rows.groups, return_inverse=True)[1]
    return replace(rows, groups=groups), MemoryBackend.of(None, rows.X)


def _keeps_clusters_whole(rows: FittedStudy, fitter: CrossFitter) -> bool:
    """Say so, unless a covariate names the clusters and they are large: a model must see a cluster to learn of it.

    A row's residual is taken from its cluster's level. In a small cluster it would carry the other rows' outcomes.
    """
    if rows.groups is None:
        return False
    _, cluster = np.unique(rows.groups, return_inverse=True)
    sizes = np.bincount(cluster, rows.with_outcome().sizes())
    return not fitter.within_clusters or sizes[sizes >= _LARGE_CLUSTER].sum() < _MOSTLY * sizes.sum()


def _split_counts(rows: FittedStudy, rng: np.random.Generator) -> tuple[FittedStudy, np.ndarray]:
    """Return new pieces and the part of each, as if every counted row had been dealt on its own."""
    assert rows.count is not None
    keys = np.c_[np.arange(len(rows.t)) // _MERGED_RUN, rows.source, rows.p, rows.mu0, rows.mu1]
    _, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    counts = np.bincount(merged.ravel(), rows.count).astype(np.int64)
    shares = rng.multinomial(counts, np.full(_PARTS, 1 / _PARTS))
    line, part = np.nonzero(shares)
    piece, count = first[line], shares[line, part].astype(float)
    return replace(_detached(rows.take(piece)), w=(rows.w / rows.count)[piece] * count, count=count), part


def _deal_in_turn(rows: FittedStudy, whole_clusters: bool, rng: np.random.Generator) -> np.ndarray:
    """Return each row's part. Every part gets its share of the outcomes of each arm, and of any split cluster."""
    cluster = np.zeros(len(rows.t), int) if rows.groups is None else np.unique(rows.groups, return_inverse=True)[1]
    unit = cluster if whole_clusters else np.arange(len(rows.t))
    observed = rows.with_outcome().w
    has_arm = [np.bincount(unit, observed * (rows.t == arm)) > 0 for arm in (0, 1)]
    strata = has_arm if whole_clusters else [cluster, *has_arm]
    order = np.lexsort([rng.random(unit.max() + 1), *strata])
    return (np.argsort(order) % _PARTS)[unit]


def _added_effect(fits: Sequence[CrossFit]) -> float:
    control, treated = mean_addition(fits)
    return float(treated - control)


@dataclass(frozen=True)
class Sample:
    """Rows with their out-of-fold predictions, the `part` of each, and the outcome models behind the predictions.

    With clusters' levels, the predictions differ between the arms by `added_effect` more than the models' own do.
    """

    rows: FittedStudy
    part: np.ndarray
    outcome_models: Sequence[FoldModel]
    added_effect: float
    options: Options
    fitter: CrossFitter

    @classmethod
    def of(cls, splits: Sequence[Split], fitting: Fitting) -> Sample:
        """With repeats, the rows hold the mean of the repeats' predictions."""
        rows, backend = _gathered(average([split.final for split in splits]), fitting)
        fitter = replace(fitting.fitters[0], backend=backend, seed=fitting.options.seed)
        rng, whole_clusters = np.random.default_rng([fitter.seed, _PARTS]), _keeps_clusters_whole(rows, fitter)
        if rows.count is not None and not whole_clusters:
            rows, part = _split_counts(rows, rng)
        else:
            part = _deal_in_turn(rows, whole_clusters, rng)
        models = [model for fit in fitting.fits for model in fit.outcome_models]
        return cls(rows, part, models, _added_effect(fitting.fits), fitting.options, fitter)

    @property
    def quarter(self) -> np.ndarray:
        return self.part % QUARTERS

    def where(self, chosen: np.ndarray) -> Sample:
        """Return the rows of the mask `chosen`."""
        return replace(self, rows=_detached(self.rows.take(np.flatnonzero(chosen))), part=self.part[chosen])

    def folds(self) -> Folds:
        """Return 3 folds, or 2 if so few parts have outcomes."""
        filled = np.unique(self.part[self.rows.with_outcome().w > 0])
        count = min(FOLDS, len(filled))
        return Folds(count, np.searchsorted(filled, self.part) % count)

    def check_quarters(self, purpose: str) -> None:
        """Require that each quarter has outcomes of both arms in two of its folds."""
        rows = self.rows.with_outcome()
        weights = np.bincount(2 * self.part + rows.t, rows.w, 2 * _PARTS).reshape(FOLDS, QUARTERS, 2)
        filled_folds = (weights > 0).sum(axis=0)
        for arm in np.flatnonzero((filled_folds < 2).any(axis=0)):
            units = "rows" if rows.groups is None else "clusters"
            raise ValueError(
                f"{purpose} learns from some {units} and is judged on others, but too few {units} have an outcome in "
                f"the {ARM_NAMES[arm]} arm (it takes at least {2 * QUARTERS}); choose subgroups or a rule beforehand, "
                "and give them to result.by or result.policy_gain"
            )

    def refitted(self) -> Sample:
        """Return the sample with outcome models that were cross-fitted on its own rows alone."""
        rows, options = self.rows, replace(self.options, response_model=None)
        backend = replace(self.fitter.backend, source=rows.source)  # type: ignore[type-var]
        fitter = replace(self.fitter, backend=backend, folds=Blocks(self.folds()))
        study = Blocks(Study(**{name: getattr(rows, name) for name in Study.__dataclass_fields__}))
        fit = cross_fit_study(fitter, study, Blocks(rows.p), options)
        rows = replace(fit.study.only(), response_weight=rows.response_weight)
        return replace(self, rows=rows, outcome_models=fit.outcome_models, added_effect=_added_effect([fit]))
