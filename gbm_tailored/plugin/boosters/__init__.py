"""What the plugin must know of XGBoost and LightGBM: how to read their data sets, their models and a running fit.

Neither library is imported until the user has done so.
"""

from __future__ import annotations

from typing import Any, TypeAlias

#: The libraries' own classes, which a type checker cannot see without importing them.
Booster: TypeAlias = Any
Dataset: TypeAlias = Any
#: A booster, or whatever a library's training functions and wrappers return.
Model: TypeAlias = Any
Params: TypeAlias = dict[str, Any]
