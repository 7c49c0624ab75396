"""The scikit-learn estimators: they validate, standardise, assemble and hold results."""
