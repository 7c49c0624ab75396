"""The steps of a refit: compile the request, solve it, and check it on what the new model predicts."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.models.posed import Amended, Posed, Solve
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.requests.conic import Compiled, compile_request
from xqcvx.problems.requests.request import Request
from xqcvx.problems.requests.resizing import HARMLESS, resized
from xqcvx.problems.requests.sizing import Extent, guess_extents, thetas_near
from xqcvx.problems.requests.variables import remember, slot_of, value_of
from xqcvx.problems.requests.verification import Verification
from xqcvx.solvers.amended import own_constraints, unfinished
from xqcvx.solvers.feasibility import refuse_infeasible

_MOST_SCALINGS, _MOST_CORRECTIONS = 4, 60
_LARGEST_EXCESS = 0.05  # in units of y's scale, or of a logarithm
_SAME_OBJECTIVE, _ROOM, _ZERO = 1e-7, 3e-9, 1e-9
_OUT_OF_REACH = 1e8  # a solver cannot be trusted to move a variable by so many times its size


class _Found(NamedTuple):
    """A solution of a compiled request. The check is as strict as the finest `sizes` of the variables require."""

    compiled: Compiled
    sizes: list[Array]
    fit: Any
    amended: Amended

    @property
    def x(self) -> Array:
        assert self.amended.x is not None
        return self.amended.x


class Refit:
    """A request on a posed problem. `scales` are how far each coordinate of theta may be expected to move."""

    def __init__(self, posed: Posed, request: Request, scales: Array, n_jobs: int | None) -> None:
        self._posed, self._request, self._scales, self._n_jobs = posed, request, scales, n_jobs
        self._start, self._own = np.concatenate(posed.thetas), own_constraints(posed.problems)
        self._earlier = posed.amended.amendment if posed.amended else Amendment.empty(len(self._start))
        self._shared = [slot_of(variable, self._earlier.slots) for variable in request.variables]
        self._size_unlinked_variables()
        self._known = [slot and Extent(slot.centre, slot.size) for slot in self._shared]
        for name, other in posed.elsewhere.items():
            if any(slot_of(variable, other.amendment.slots) for variable in request.variables):
                raise ValueError(
                    f"The request uses a variable from the refit of {name!r}, which is a separate problem and is not "
                    "solved again. Use that variable's value, or a new variable."
                )

    def solve(self) -> tuple[Any, Array]:
        """Return the new fit and the amendment's x, and give the user's variables their values."""
        found = self._hold_in_predictions(self._solve_at_each_size())
        for variable, slot in zip(self._request.variables, found.compiled.slots, strict=True):
            remember(variable, slot)
            variable.save_value(variable.project(value_of(variable, slot.entries(found.x))))
        return found.fit, found.x

    def _size_unlinked_variables(self) -> None:
        """Size afresh each shared variable that no earlier refit linked to the curve, as its size was a blind guess."""
        is_sized = [bool(slot and self._earlier.is_linked(slot)) for slot in self._shared]
        if is_sized == [bool(slot) for slot in self._shared]:
            return
        known = [
            Extent(s.centre, s.size) if s and keep else None for s, keep in zip(self._shared, is_sized, strict=True)
        ]
        extents = guess_extents(self._request, self._near(self._start, 1.0), known, centred=True)
        for j, (slot, (centre, size)) in enumerate(zip(self._shared, extents, strict=True)):
            if slot and not is_sized[j] and (np.abs(centre - slot.centre) + size < _OUT_OF_REACH * slot.size).all():
                self._shared[j] = moved = slot._replace(centre=centre, size=size)
                self._earlier = self._earlier.with_slot(slot, moved)

    def _compile(self, thetas: Sequence[Array], extents: Sequence[Extent]) -> Compiled:
        return compile_request(self._request, thetas, extents, self._shared, self._earlier)

    def _solve_at_each_size(self) -> _Found:
        """Solve the request for the curve as it was stated.

        A variable may matter at very different sizes in different constraints. Then no one scaling can be trusted, so
        the request is solved at each, and the best solution that passes the check is kept.
        """
        compile_with = partial(self._compile, thetas := self._near(self._start, 1.0))
        first = compile_with(guess_extents(self._request, thetas, self._known, centred=True))
        is_new = [slot is None for slot in self._shared]
        if any(not new and (r.finest > _OUT_OF_REACH).any() for r, new in zip(first.reach, is_new, strict=True)):
            raise ValueError(
                "A variable from an earlier refit must now be far larger than it was there, and its scaling is fixed. "
                "Give both requests to one refit."
            )
        finest, coarsest = (resized(first, compile_with, is_new, coarse) for coarse in (False, True))
        sizes = [
            np.minimum(one.size, other.size) if new else one.size * np.minimum(r.finest * HARMLESS, 1.0)
            for one, other, r, new in zip(first.slots, finest.slots, first.reach, is_new, strict=True)
        ]
        found, failures = [], []
        # Bands and later refits use the scaling that is kept, and the finest hides no constraint from them.
        for compiled in {id(one): one for one in (finest, first, coarsest)}.values():
            try:
                found.append(self._solve_from(compiled, sizes))
            except (SolverError, ValueError) as failure:
                failures.append(failure)
        if not found:
            raise failures[-1]
        totals = np.array([sum(self._objectives(one.x)) + one.compiled.amendment.penalty(one.x) for one in found])
        is_best = totals <= totals.min() + _SAME_OBJECTIVE * self._size(found[0].x)
        # Among equals the first is kept, unless its x is far from order one.
        return min(compress(found, is_best), key=lambda one: max(np.abs(one.x).max(), HARMLESS))

    def _solve_from(self, compiled: Compiled, sizes: list[Array]) -> _Found:
        """Return a checked solution. Each failure shows how to scale the next attempt."""

        def solve(compiled: Compiled) -> _Found:
            return self._checked(_Found(compiled, sizes, *self._posed.solve(compiled.amendment, self._n_jobs)))

        first, thetas, failures = compiled, self._near(self._start, 1.0), []
        for attempt in range(_MOST_SCALINGS):
            refuse_infeasible(compiled.amendment, self._own, self._start)
            try:
                return solve(compiled)
            except SolverError as failure:
                failures.append(failure)
            if (x := getattr(failures[-1], "x", None)) is not None and np.isfinite(x).all():
                thetas = self._near(x[: len(self._start)], 0.03**attempt)
                extents = [
                    old or Extent(slot.entries(x), np.maximum(size, np.abs(slot.entries(x) - slot.centre)))
                    for old, slot, size in zip(self._known, compiled.slots, sizes, strict=True)
                ]
            elif attempt == 0 and any(slot.centre.any() for slot in compiled.slots):
                extents = guess_extents(self._request, thetas, self._known, centred=False)
            else:
                break
            compiled = self._compile(thetas, extents)
        try:
            # Constraints that touch can miss each other by rounding error. This room is less than the check allows.
            return solve(first._replace(amendment=first.amendment.relaxed(_ROOM)))
        except SolverError:
            raise SolverError(str(failures[0])) from None

    def _objectives(self, x: Array) -> list[float]:
        thetas = np.split(x[: len(self._start)], np.cumsum([len(theta) for theta in self._posed.thetas])[:-1])
        return [problem.objective(theta) for problem, theta in zip(self._posed.problems, thetas, strict=True)]

    def _size(self, x: Array) -> float:
        """Return the size against which a difference in the objective is judged."""
        return float(np.abs(self._objectives(x)).sum() + sum(p.weights.mean() for p in self._posed.problems))

    def _near(self, theta: Array, share: float) -> list[Array]:
        # A constraint can move even a direction that the smoothing penalty all but fixes.
        sizes = np.maximum(self._scales, 1e-3 * self._scales.max())
        return thetas_near(theta, share * sizes / np.linalg.norm(sizes) * sizes.max())

    def _verification(self, found: _Found, differences: Array | None) -> Verification:
        """Return the check of a solution, if the curve differs so much from its stated values at the named points."""
        handles, x = self._request.handles, found.x
        values = [handle.at(x[: len(self._start)]) for handle in handles]
        end = len(self._earlier.named.corrections) if self._earlier.named else 0
        for j, handle in enumerate(handles):
            if differences is not None and handle.points is not None:
                mine = differences[end : (end := end + handle.shift.size)]
                values[j] = values[j] + handle.unit * mine.reshape(handle.shift.shape)
        slots = zip(found.compiled.slots, found.sizes, strict=True)
        return Verification(self._request, values, [(s.entries(x), Extent(s.centre, size)) for s, size in slots])

    def _checked(self, found: _Found) -> _Found:
        """Return the solution of the cones, provided that it also solves the expressions that they were made from."""
        x, named = found.x, found.amended.amendment.named
        check = self._verification(found, named.corrections if named else None)
        # A vast weight must not magnify the solver's error in a term that is zero.
        penalties = map(found.compiled.added.penalty, (x, np.where(np.abs(x) < _ZERO, 0.0, x)))
        most = max(penalties) + _SAME_OBJECTIVE * self._size(x)
        if (number := check.broken()) is not None:
            lost = f"constraint {self._earlier.n_constraints + number} (counted from 0), and broke it"
        elif not check.variables_are_valid():
            lost = "a variable's bounds or the penalty's domain"
        elif not self._verification(found, None).penalty_is_at_most(most):
            lost = "the penalty"
        else:
            return found
        raise unfinished(
            f"The refit could not be certified: the solver lost the digits of {lost}. If y lies far from zero, "
            "subtract its typical value inside any norm, power or logarithm. If some weights in a norm or a maximum "
            "are vast, state those entries as constraints of their own.",
            x,
        )

    def _hold_in_predictions(self, found: _Found) -> _Found:
        """Return a solution whose fit meets every constraint, old or new, in its own answers.

        If the first does not, its curves are kept in order at the named points, and then the constraints are corrected.
        """
        posed, amendment, solve = self._posed, found.compiled.amendment, self._posed.solve
        if posed.order and amendment.named and next(self._broken_in_predictions(found), None):
            rows = posed.order(amendment.named.points)
            rows.resize(rows.shape[0], len(self._start))
            refuse_infeasible(amendment, sparse.vstack([self._own, rows]), self._start)
            amendment = amendment.with_own("nonnegative", -rows, np.zeros(rows.shape[0]))
            solve = posed.solve_in_order or solve
            found = self._checked(_Found(found.compiled, found.sizes, *solve(amendment, self._n_jobs)))
        try:
            return self._corrected(found, solve)
        except ValueError as refusal:
            if not (posed.shaped and amendment.named and len((shape := posed.shaped(amendment.named.points))[1])):
                raise
            # A shape that is imposed afterwards changes nothing if the curve has it already.
            amendment = amendment.with_own("nonnegative", -shape[0], -shape[1])
            try:
                refuse_infeasible(amendment, self._own, self._start)
                found = self._checked(_Found(found.compiled, found.sizes, *solve(amendment, self._n_jobs)))
            except (SolverError, ValueError) as error:
                raise refusal from error
            return self._corrected(found, solve)

    def _corrected(self, found: _Found, solve: Solve) -> _Found:
        """Put the difference between the answers and the curve into the constraints, until the answers meet them."""
        amendment, steps, number = found.amended.amendment, list[float](), -1
        if not (named := amendment.named):
            return found
        corrections = named.corrections
        while failure := next(self._broken_in_predictions(found), None):
            number, differences = failure
            steps.append(float(np.abs(differences - corrections).max()))
            is_closing_in = len(steps) < 5 or (steps[-1] < 0.6 * steps[-5] and len(steps) < _MOST_CORRECTIONS)
            if not (is_closing_in and 1e-12 < steps[-1] < np.inf):
                raise _not_predicted(number)
            changed = amendment.corrected(corrections := differences)
            try:
                refuse_infeasible(changed, self._own, self._start)
                found = self._checked(_Found(found.compiled, found.sizes, *solve(changed, self._n_jobs)))
            except (SolverError, ValueError) as error:
                raise _not_predicted(number) from error
        # A correction that the final answers do not bear out has made the constraints stricter than they were written.
        if steps and all(np.abs(left - corrections).max() > _LARGEST_EXCESS for left in self._differences(found)):
            raise _not_predicted(number)
        return found

    def _differences(self, found: _Found) -> list[Array]:
        """Return the fit's answers less the curve at the named points, once for each way to ask for them."""
        named = found.amended.amendment.named
        assert named is not None
        stated = self._posed.stated(found.x, named.points)
        return [answers.ravel() - stated.ravel() for answers in self._posed.predicted(found.fit, named.points)]

    def _broken_in_predictions(self, found: _Found) -> Iterator[tuple[int, Array]]:
        """Yield the number of any constraint that the fit's answers break, with their differences from the curve."""
        if not (named := found.amended.amendment.named):
            return
        for differences in self._differences(found):
            if (number := self._verification(found, differences).broken()) is not None:
                yield self._earlier.n_constraints + number, differences
            if earlier := self._earlier.named:
                count = len(earlier.corrections)
                mixed = np.concatenate([differences[:count], named.corrections[count:]])
                if (number := found.amended.broken_by(mixed)) is not None:
                    yield number, differences


def _not_predicted(number: int) -> ValueError:
    which = f"Constraint {number} (counted from 0)" if number >= 0 else "An earlier constraint"
    return ValueError(
        f"{which} can be met by the curve, but not by what the model predicts. The two differ outside the range of the "
        "data, where y is constant or at a limit, and where a shape is imposed on an extrapolated quantile. Leave such "
        "rows out of the constraint, or refit a QuantileSpline at that level."
    )
