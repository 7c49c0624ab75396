"""Bias, covariance, bands and tests."""
