"""Write a fitted model as one ONNX graph, from covariates to propensity scores. Importing this needs the extra "onnx".

`model` puts the graph together from the other modules, in the order in which a row passes through it: `inputs`, the
trees of `xgb` or `lgbm` beside the pilot's `terms`, and the `link`. `graph` and `trees` hold their tools.
"""

from ..._core.runtime import import_extra

import_extra("onnx", "onnx")
