"""How much out-of-fold predictions depend on each covariate. It serves any model that reads the encoded table."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._core.inputs.covariates import Covariates, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from .backend import FoldModel
from .folds import Folds

#: Each model predicts about 20,000 shuffled rows, and at most 5 million cells at once.
_ROWS, _CELLS = 20_000, 5_000_000


def _squared_changes(block: tuple[Design, Folds], models: Sequence[FoldModel], blocks: int) -> np.ndarray:
    (rows, folds), rng = block, np.random.default_rng(0)
    schema = rows.X.schema
    width, changes = schema.width, np.zeros(schema.width)
    for fold, model in enumerate(models):
        test = folds.test(fold)
        test = rng.permutation(test[rows.w[test] > 0])[: max(8, _ROWS // (width * blocks))]
        if len(test) < 2:
            continue
        values = to_dense(rows.X.values[test])
        predicted = model.predict(Covariates(schema.stored(values), schema))[..., None, :]
        for columns in np.array_split(np.arange(width), min(width, 1 + width * values.size // _CELLS)):
            copies = np.tile(values, (len(columns), 1, 1))
            copies[np.arange(len(columns)), :, columns] = np.roll(values[:, columns], 1, axis=0).T
            shuffled = model.predict(Covariates(schema.stored(copies.reshape(-1, width)), schema))
            squares = (shuffled.reshape(*shuffled.shape[:-1], len(columns), -1) - predicted) ** 2 @ rows.w[test]
            changes[columns] += squares.reshape(-1, len(columns)).sum(axis=0)
    return changes


def permutation_importances(study: Blocks[Design], folds: Blocks[Folds], models: Sequence[FoldModel]) -> np.ndarray:
    """Return each column's share in the squared change of the predictions when it alone is shuffled."""
    pairs = study.combine(folds, lambda rows, dealt: (rows, dealt))
    changes = pairs.store(partial(_squared_changes, blocks=len(study.blocks)), models).sum(lambda part: part)
    return changes / changes.sum() if changes.any() else changes
