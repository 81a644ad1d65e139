"""The scikit-learn classifiers, their file format, and the default outcome model. Nothing here knows of folds."""
