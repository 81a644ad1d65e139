"""The rows from which effects are learnt: in one place, and dealt into four quarters of three folds each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.fitting_record import Fitting
from ..analysis.options import Options
from ..analysis.split import Split, average
from ..cross_fitting.backend import FoldModel
from ..cross_fitting.fitting import CrossFitter
from ..cross_fitting.folds import Folds
from ..cross_fitting.memory import MemoryBackend
from ..inputs.covariates import Covariates
from ..inputs.validation import ARM_NAMES
from ..models.terms.sampling import fit_on_sample
from ..study.blocks import Blocks
from ..study.records import FittedStudy, Study

#: The quarters keep the rows that teach a model apart from those that judge it. The folds cross-fit any of them.
QUARTERS, FOLDS = 4, 3
_PARTS = QUARTERS * FOLDS
#: Pieces of a count are merged within runs of 60 before they are split again, which keeps their number level.
_MERGED_RUN = 60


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


def _keeps_clusters_whole(fitting: Fitting) -> bool:
    """Say if the analysis did. It splits them where a covariate names the cluster, which a model must see to learn."""

    def splits_one(rows: Study, folds: Folds) -> bool:
        assert rows.groups is not None
        return np.unique(np.c_[rows.groups, folds.held_out_in], axis=0).shape[0] > np.unique(rows.groups).size

    if not all(fitting.study.each(lambda rows: rows.groups is not None)):
        return False
    return not any(fitting.study.combine(fitting.fitters[0].folds, splits_one).each(bool))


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


@dataclass(frozen=True)
class Sample:
    """Rows with their out-of-fold predictions, the `part` of each, and the outcome models behind the predictions."""

    rows: FittedStudy
    part: np.ndarray
    outcome_models: Sequence[FoldModel]
    options: Options
    backend: MemoryBackend

    @classmethod
    def of(cls, splits: Sequence[Split], fitting: Fitting) -> Sample:
        """With repeats, the rows hold the mean of the repeats' predictions."""
        rows, backend = _gathered(average([split.final for split in splits]), fitting)
        rng, whole_clusters = np.random.default_rng([fitting.options.seed, _PARTS]), _keeps_clusters_whole(fitting)
        if rows.count is not None and not whole_clusters:
            rows, part = _split_counts(rows, rng)
        else:
            part = _deal_in_turn(rows, whole_clusters, rng)
        models = [model for fit in fitting.fits for model in fit.outcome_models]
        return cls(rows, part, models, fitting.options, backend)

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
        rows, options = self.rows, self.options
        fitter = CrossFitter(replace(self.backend, source=rows.source), Blocks(self.folds()), options.seed)
        study = Blocks(Study(**{name: getattr(rows, name) for name in Study.__dataclass_fields__}))
        outcomes = fitter.outcomes(study, options.outcome_model, scores_are_known=options.propensity_model is None)
        mu0, mu1 = outcomes.predictions.only()
        return replace(self, rows=replace(rows, mu0=mu0, mu1=mu1), outcome_models=outcomes.models)
