"""From the cvxpy expressions that a user adds to a problem, in any units, to an `Amendment` of order one."""
