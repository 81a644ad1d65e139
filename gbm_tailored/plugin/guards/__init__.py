"""All that detects a user's mistake. An objective calls `check_training` in each round, and `check_prediction`.

- `arguments`: what an objective is made with, and what its methods are given.
- `training`: the first and the last round of a fit. `penalties` judges whether its settings let it learn.
- `prediction`: a model against its record. `provenance` judges a model that has none.
- `marks`: how a pilot, and its margins, are known again.
"""

from .arguments import advise_on_arms, check_base_rate, check_pilot, no_model_error
from .marks import note_margins
from .prediction import check_added_start, check_prediction, stamped_record
from .training import check_training

__all__ = [
    "advise_on_arms",
    "check_added_start",
    "check_base_rate",
    "check_pilot",
    "check_prediction",
    "check_training",
    "no_model_error",
    "note_margins",
    "stamped_record",
]
