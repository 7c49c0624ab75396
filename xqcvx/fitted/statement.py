"""A fit's convex problem in cvxpy, with handles in the user's units, and the way back to an estimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from xqcvx._progress import working
from xqcvx._runtime import GLOBAL_STATE, single_threaded
from xqcvx._types import Array
from xqcvx.exceptions import warn
from xqcvx.fitted import expressions
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.refit import Refit
from xqcvx.models.base import Fit
from xqcvx.models.posed import Posed
from xqcvx.problems.requests.request import Handle, Request
from xqcvx.solvers.presolve import presolved


class CvxpyModel:
    """A fit's convex problem, to read, solve, or amend and `refit`. An estimator's `to_cvxpy` makes one.

    `curve` and `coef` are in the user's units. The smoothing parameters are those of the fit.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, datasets
    >>> stated = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)).to_cvxpy()
    >>> pinned = stated.refit([stated.curve([0.5]) == 0.25])
    >>> print(pinned.predict([0.5]).round(3), pinned.certificate_.certified, pinned.band([0.2]).binding)
    [0.25] True (0,)
    """

    def __init__(
        self, _model: FittedModel[Fit], _posed: Posed, _build: Callable[[FittedModel[Any]], Any], _n_jobs: int | None
    ) -> None:
        with GLOBAL_STATE:
            import cvxpy as cp

        self._model, self._posed, self._build, self._n_jobs = _model, _posed, _build, _n_jobs
        self._scales = np.concatenate([p.scales_near(t) for p, t in zip(_posed.problems, _posed.thetas, strict=True)])
        self._variable = cp.Variable(len(self._scales), name="theta")
        self._theta = cp.multiply(self._scales, self._variable)
        plain = sparse.csr_array(sparse.diags_array(1 / self._scales))
        self._handles = {id(self._variable): Handle(self._variable, np.zeros(len(self._scales)), 1.0, plain)}
        self._earlier = _posed.amended and presolved(_posed.amended.amendment).to_cvxpy(self._theta)
        self._definitions: list[tuple[Any, Any]] = []
        expressions.claim([self._variable])

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.coef.shape))
        return f"<CvxpyModel of a {self._model.name}: {shape} coefficients>"

    @cached_property
    def problem(self) -> Any:
        """The `cvxpy.Problem`, standardised as solvers need it.

        To solve it yourself, name the solver, as cvxpy would otherwise choose OSQP, and check the status.
        """
        import cvxpy as cp

        problems, thetas = self._posed.problems, self._posed.thetas
        spans = pairwise(np.cumsum([0, *map(len, thetas)]))
        near = [p.stated_near(t, self._theta[slice(*s)]) for p, t, s in zip(problems, thetas, spans, strict=True)]
        parts, self._definitions = [part for part, _ in near], [pair for _, pairs in near for pair in pairs]
        terms, rules = [part.objective.expr for part in parts], [rule for part in parts for rule in part.constraints]
        if self._earlier:
            terms, rules = [*terms, self._earlier.penalty], rules + self._earlier.constraints
        total = terms[0] if len(terms) == 1 else cp.sum(cp.hstack(terms))
        stated = cp.Problem(cp.Minimize(total / self._divisor), rules)
        expressions.claim(stated.variables())
        self._define()
        return stated

    @cached_property
    def objective(self) -> Any:
        """The objective as a `cvxpy.Expression`: in the units of y for a quantile curve, or of log y if it multiplies.

        For TailSpline's other curves it is standardised.
        """
        return self._objective_unit * self._divisor * self.problem.objective.expr

    @property
    def _divisor(self) -> float:
        """One, unless the curve is so vast that the objective's coefficients would be beyond a solver's own scaling."""
        return max(1.0, float(self._scales.max()) / 1e4)

    @property
    def _objective_unit(self) -> float:
        reading, response = self._posed.reading, self._model.response
        if reading.varying or reading.kind == "plain":
            return 1.0
        return abs(response.loss_unit if reading.kind == "value" else reading.factor * response.mean_weight)

    def _in_user_units(self, shift: Any, factor: Any) -> tuple[Any, Any]:
        """The shift and factor that turn a spline into the curve, or into its logarithm."""
        kind, response = self._posed.reading.kind, self._model.response
        if kind == "value":
            return response.location + response.scale * shift, response.scale * factor
        return shift + np.log(abs(response.scale)) * (kind != "plain"), factor

    def _linear(self, shift: Array, matrix: Array, points: Array | None = None) -> Any:
        """Return shift + matrix @ theta for each curve, and note it as a handle that a refit can read."""
        import cvxpy as cp

        size, count = self._posed.design.size, self._posed.n_columns
        if count is None:
            values = shift + matrix @ self._theta
        else:
            shift = np.repeat(shift[:, None], count, axis=1)
            values = shift + matrix @ cp.reshape(self._theta[: size * count], (size, count), order="F")
        # cvxpy merges a sum into any sum that holds it, where it could not be found again. It leaves a reshape alone.
        values = cp.reshape(values, shift.shape, order="F")
        unit = self._model.response.scale if self._posed.reading.kind == "value" else 1.0
        by_level = sparse.csr_array(sparse.kron(sparse.eye_array(count or 1), matrix / unit))
        rows = by_level[np.arange(shift.size).reshape(count or 1, -1).T.ravel()]
        rows.resize(shift.size, len(self._scales))
        self._handles[id(values)] = Handle(values, shift, unit, rows, points)
        return values

    @cached_property
    def coef(self) -> Any:
        """The B-spline coefficients as a `cvxpy.Expression`, term after term; for several levels, a column each.

        They are those of y, or of log y for a median that multiplies. TailSpline's other curves have those of their
        own spline, as docs/refits.md lists.
        """
        reading, transform = self._posed.reading, self._posed.design.transform
        shift, factor = (0.0, 1.0) if reading.varying else self._in_user_units(reading.shift, reading.factor)
        return self._linear(shift * transform[:, 0], factor * transform)

    def curve(self, X: Any) -> Any:
        """Express the curve at some rows, for use in constraints and penalties.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.

        Returns
        -------
        cvxpy.Expression
            In the units of y, with a row for each of X, and for several levels a column each. It is affine, but for
            TailSpline's spread, its scales and a median that multiplies, which are exponentials.
        """
        import cvxpy as cp

        reading, design, points = self._posed.reading, self._posed.design, self._model.points(X)
        shift, factor = self._in_user_units(*reading.at(points))
        values = self._linear(shift, factor[:, None] * (design.rows(points) @ design.transform), points)
        if not reading.kind.startswith("log"):
            return values
        is_negative = reading.kind == "log value" and reading.factor * self._model.response.scale < 0
        return -cp.exp(values) if is_negative else cp.exp(values)

    def refit(self, constraints: Sequence[Any] = (), penalty: Any = None) -> Any:
        """Solve the problem with more constraints or a further penalty, and make an estimator of the solution.

        Both may use cvxpy variables of your own, which then hold their values, as do `coef`, `curve` and `objective`.
        Whatever an earlier refit added stays, and a variable that it used is still the same variable. Each constraint
        is checked on the values that the new estimator predicts. docs/refits.md has the rules.

        Parameters
        ----------
        constraints : sequence of cvxpy constraints, optional
            Convex constraints on `curve` and `coef`. Each holds only at the rows that it names.
        penalty : cvxpy.Expression, optional
            A convex scalar in the same terms, to add to `objective`.

        Returns
        -------
        QuantileSpline, WeissmanSpline or TailSpline
            A new fitted estimator. The one that was stated is left as it is.

        Raises
        ------
        ValueError
            If the request is not convex, is infeasible, has no minimum, or cannot hold in the model's predictions.
        SolverError
            If no solution can be certified.
        """
        posed, old = self._posed, self._model
        constraints = () if constraints is None else constraints
        written, rules, extra = expressions.checked_request(constraints, penalty, self._variable)
        request = Request(written, rules, extra / self._objective_unit, self._handles)
        with single_threaded(), working("refitting"):
            fit, x = Refit(posed, request, self._scales, self._n_jobs).solve()
            new = replace(old, fit=fit, level=posed.level or old.level)
            before, notes = ([*posed.notes(m.fit), *m.fit.support_notes(m.tail, m.support)] for m in (old, new))
        self._hold(x)
        outdated = {note.message for note in before}
        kept = [message for message in old.warnings if message not in outdated]
        for category, message in notes:
            if message not in old.warnings:
                warn(message, category)
        return self._build(replace(new, warnings=(*kept, *(note.message for note in notes))))

    def _hold(self, x: Array) -> None:
        """Give the statement's variables their values at a refit's solution, so that its expressions have theirs."""
        self._variable.value = x[: len(self._scales)] / self._scales
        for further in self._earlier.x.variables() if self._earlier else ():
            if further is not self._variable:
                further.value = x[len(self._scales) :][: further.size]
        self._define()

    def _define(self) -> None:
        if self._variable.value is not None:
            for variable, expression in self._definitions:
                variable.project_and_assign(expression.value)


def design_matrix(model: FittedModel[Fit], X: Any) -> sparse.csr_array:
    return model.design.rows(model.points(X)).to_csr()


def penalty_matrix(model: FittedModel[Fit]) -> sparse.csr_array:
    blocks = model.design.blocks
    if len({block.penalty for block in blocks} - {None}) > 1:
        raise ValueError("The terms mix l1 and l2 penalties, which no one matrix holds; use to_cvxpy().")
    is_l1, parts = model.design.is_l1.any(), []
    for block in blocks:
        penalties = zip(block.lam_units(1.0), block.penalty_rows(), strict=True)
        parts.append(sum(unit * (root if is_l1 else root.T @ root) for unit, root in penalties))
    return sparse.csr_array(linalg.block_diag(*parts))
