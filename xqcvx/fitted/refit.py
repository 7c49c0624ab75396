"""The steps of a refit: compile the request, solve it, and check it on what the new model predicts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.models.posed import Amended, Posed
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.requests.conic import Compiled, compile_request
from xqcvx.problems.requests.request import Request
from xqcvx.problems.requests.sizing import Extent, guess_extents, thetas_near
from xqcvx.problems.requests.variables import remember, slot_of, value_of
from xqcvx.problems.requests.verification import Verification
from xqcvx.solvers.amended import own_constraints, unfinished
from xqcvx.solvers.feasibility import refuse_infeasible

_MOST_SCALINGS, _MOST_CORRECTIONS = 4, 6
_LARGEST_CORRECTION = 0.05  # in units of y's scale, or of a logarithm


class Refit:
    """A request on a posed problem. `scales` are how far each coordinate of theta may be expected to move."""

    def __init__(self, posed: Posed, request: Request, scales: Array, n_jobs: int | None) -> None:
        self._posed, self._request, self._scales, self._n_jobs = posed, request, scales, n_jobs
        self._start, self._own = np.concatenate(posed.thetas), own_constraints(posed.problems)
        self._earlier = posed.amended.amendment if posed.amended else Amendment.empty(len(self._start))
        self._shared = [slot_of(variable, self._earlier.slots) for variable in request.variables]
        for name, other in posed.elsewhere.items():
            if any(slot_of(variable, other.amendment.slots) for variable in request.variables):
                raise ValueError(
                    f"The request uses a variable from the refit of {name!r}, which is a separate problem and is not "
                    "solved again. Use that variable's value, or a new variable."
                )

    def solve(self) -> tuple[Any, Array]:
        """Return the new fit and the amendment's x, and give the user's variables their values."""
        compiled, fit, amended = self._solve_as_stated()
        fit, x = self._hold_in_predictions(compiled, fit, amended)
        for variable, slot in zip(self._request.variables, compiled.slots, strict=True):
            remember(variable, slot)
            variable.save_value(variable.project(value_of(variable, slot.entries(x))))
        return fit, x

    def _solve_as_stated(self) -> tuple[Compiled, Any, Amended]:
        """Solve the request for the curve as it was stated. A failure shows how to scale the next attempt."""
        known = [slot and Extent(slot.centre, slot.size) for slot in self._shared]
        thetas, failures = self._near(self._start, 1.0), []
        extents = guess_extents(self._request, thetas, known, centred=True)
        for attempt in range(_MOST_SCALINGS):
            compiled = compile_request(self._request, thetas, extents, self._shared, self._earlier)
            refuse_infeasible(compiled.amendment, self._own, self._start)
            try:
                fit, amended = self._posed.solve(compiled.amendment, self._n_jobs)
                self._check_digits(compiled, amended)
            except SolverError as failure:
                failures.append(failure)
            else:
                return compiled, fit, amended
            if (x := getattr(failures[-1], "x", None)) is not None and np.isfinite(x).all():
                thetas = self._near(x[: len(self._start)], 0.03**attempt)
                extents = [
                    old or Extent(slot.entries(x), np.maximum(slot.size, np.abs(slot.entries(x) - slot.centre)))
                    for old, slot in zip(known, compiled.slots, strict=True)
                ]
            elif attempt == 0 and any(extent.centre.any() for extent in extents):
                extents = guess_extents(self._request, thetas, known, centred=False)
            else:
                break
        raise SolverError(str(failures[0])) from None

    def _near(self, theta: Array, share: float) -> list[Array]:
        # A constraint can move even a direction that the smoothing penalty all but fixes.
        sizes = np.maximum(self._scales, 1e-3 * self._scales.max())
        return thetas_near(theta, share * sizes / np.linalg.norm(sizes) * sizes.max())

    def _verification(self, compiled: Compiled, x: Array, differences: Array | None = None) -> Verification:
        """Return the check at x, where the curve has these `differences` from its stated values at the named points."""
        values, handles = [handle.at(x[: len(self._start)]) for handle in self._request.handles], self._request.handles
        end = len(self._earlier.named.corrections) if self._earlier.named else 0
        for j, handle in enumerate(handles):
            if differences is not None and handle.points is not None:
                mine = differences[end : (end := end + handle.shift.size)]
                values[j] = values[j] + handle.unit * mine.reshape(handle.shift.shape)
        return Verification(self._request, values, compiled.slots, x)

    def _check_digits(self, compiled: Compiled, amended: Amended) -> None:
        """Raise unless the solution of the cones also solves the expressions that they were made from."""
        x = amended.x
        assert x is not None
        named = amended.amendment.named
        check, lost = self._verification(compiled, x, named.corrections if named else None), None
        thetas = np.split(x[: len(self._start)], np.cumsum([len(theta) for theta in self._posed.thetas])[:-1])
        size = sum(abs(p.objective(t)) + p.weights.mean() for p, t in zip(self._posed.problems, thetas, strict=True))
        as_solved = compiled.added.penalty(x)
        if (number := check.broken()) is not None:
            lost = f"constraint {self._earlier.n_constraints + number} (counted from 0), and broke it"
        elif not check.variables_are_valid():
            lost = "a variable's bounds or the penalty's domain"
        elif not self._verification(compiled, x).penalty_is_at_most(as_solved + 1e-7 * size):
            lost = "the penalty"
        if lost:
            raise unfinished(
                f"The refit could not be certified: the solver lost the digits of {lost}. If y lies far from zero, "
                "subtract its typical value inside any norm, power or logarithm.",
                x,
            )

    def _hold_in_predictions(self, compiled: Compiled, fit: Any, amended: Amended) -> tuple[Any, Array]:
        """Return a fit whose own answers meet every constraint, old or new, with its x.

        If the first does not, its curves are kept in order at the named points. Any small difference that is then
        left between the curve and the answers is put into the constraints.
        """
        posed, amendment, solve = self._posed, compiled.amendment, self._posed.solve
        order, corrections = posed.order, _MOST_CORRECTIONS
        while failure := next(self._broken_in_predictions(compiled, fit, amended), None):
            named = amendment.named
            assert named is not None
            number, differences = failure
            is_small = np.abs(differences) <= _LARGEST_CORRECTION
            small = np.where(is_small, differences, 0.0)
            if order:
                rows = order(named.points)
                rows.resize(rows.shape[0], len(self._start))
                refuse_infeasible(amendment, sparse.vstack([self._own, rows]), self._start)
                amendment = amendment.with_own("nonnegative", -rows, np.zeros(rows.shape[0]))
                order, solve = None, posed.solve_in_order or solve
            elif corrections and np.abs(small - named.corrections).max() > 1e-12:
                amendment, corrections = amendment.corrected(small), corrections - 1
                try:
                    refuse_infeasible(amendment, self._own, self._start)
                except ValueError:
                    raise _not_predicted(number) from None
            else:
                raise _not_predicted(number)
            fit, amended = solve(amendment, self._n_jobs)
            self._check_digits(compiled, amended)
        assert amended.x is not None
        return fit, amended.x

    def _broken_in_predictions(self, compiled: Compiled, fit: Any, amended: Amended) -> Iterator[tuple[int, Array]]:
        """Yield the number of any constraint that the fit's answers break, with their differences from the curve."""
        if not (named := amended.amendment.named):
            return
        x = amended.x
        assert x is not None
        stated = self._posed.stated(x, named.points)
        for answers in self._posed.predicted(fit, named.points):
            differences = answers.ravel() - stated.ravel()
            if (number := self._verification(compiled, x, differences).broken()) is not None:
                yield self._earlier.n_constraints + number, differences
            if earlier := self._earlier.named:
                mixed = np.concatenate(
                    [differences[: len(earlier.corrections)], named.corrections[len(earlier.corrections) :]]
                )
                if (number := amended.broken_by(mixed)) is not None:
                    yield number, differences


def _not_predicted(number: int) -> ValueError:
    which = f"Constraint {number} (counted from 0)" if number >= 0 else "An earlier constraint"
    return ValueError(
        f"{which} can be met by the curve, but not by what the model predicts. The two differ outside the range of the "
        "data, where y is constant or at a limit, and where a shape is imposed on an extrapolated quantile. Leave such "
        "rows out of the constraint, or refit a QuantileSpline at that level."
    )
