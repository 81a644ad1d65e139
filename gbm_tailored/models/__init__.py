"""The scikit-learn classifiers, and the default outcome model."""
