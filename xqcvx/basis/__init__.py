"""Knots, design matrices, penalties and terms. Nothing here knows the response."""
