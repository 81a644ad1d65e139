"""The analysis: its options, the reading of a study, the fits on each set of folds, and the checks."""
