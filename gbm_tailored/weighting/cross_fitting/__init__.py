"""Folds, and fitting over them: each row is predicted by models that did not train on it."""
