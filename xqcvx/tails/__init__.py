"""Extrapolation beyond the data: Hill and Weissman, and the generalized Pareto tail."""
