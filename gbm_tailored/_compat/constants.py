"""The constants that the release 6043c8f offered, with the last values that they had under these names.

Only the retired helpers read them. The rest of the package has constants of its own, which are free to change.
"""

import numpy as np

# Rules
BELOW_ONE = float(np.nextafter(1.0, 0.0))
STEP = 1 / 64
LOGITS = np.arange(1345) * STEP

# Saved classifiers
FORMAT = "gbm_tailored.model"
VERSION = 2

# Estimates and diagnostics
METHODS = {"aipw": "AIPW", "hajek": "Hajek", "ipw": "IPW"}
MAX_EXCESS_WEIGHT = 0.02
MAX_SLOPE = 2.0
MAX_TILT = 5.0
POOR_OVERLAP_SHARE = 0.1
SCARCE = 0.05

# Reading and cross-fitting
MAX_LEVELS = 10_000
PROGRESS_DELAY = 1.0

# The outcome model's trees
MAX_ROUNDS = 300
PATIENCE = 15
LIGHTGBM_BASICS = {
    "deterministic": True,
    "force_row_wise": True,
    "min_data_in_bin": 1,
    "min_data_per_group": 10,
    "bin_construct_sample_cnt": 40_000,
}
TREE_PARAMS = LIGHTGBM_BASICS | {
    "max_depth": 4,
    "num_leaves": 16,
    "min_child_samples": 10,
    "reg_lambda": 10.0,
    "max_bin": 63,
    "feature_pre_filter": False,
    "verbose": -1,
}

# The outcome model's ridge regression
#: With more columns than this, after one-hot coding, the regression is just each arm's mean.
MAX_LINEAR_COLUMNS = 2000
#: Products of two columns are tried from 10,000 rows. On fewer, their extrapolation costs more than they gain.
PRODUCTS_FROM_ROWS = 10_000
MAX_PRODUCTS = 20
#: Products are added only to tables of at most 300 columns.
MAX_SCREENED_COLUMNS = 300
