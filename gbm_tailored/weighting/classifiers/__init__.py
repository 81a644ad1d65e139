"""The public scikit-learn classifiers, and their file format."""
