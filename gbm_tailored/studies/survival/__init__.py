"""Risk curves of a censored time to an event, from the scores and the estimator of `estimate_effect`."""
