"""The convex problems as plain arrays, their cvxpy statements and their certificates."""
