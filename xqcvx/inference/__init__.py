"""Errors, bands, the bootstrap and inversion, for any model."""
