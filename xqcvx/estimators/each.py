"""One model for each of many series, and their answers in one table."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from xqcvx._attempts import Attempt, attempt_each, summarise
from xqcvx._progress import working
from xqcvx._types import Array
from xqcvx.data.arrays import RowError, warn_of_index_mismatch
from xqcvx.data.checks import check_jobs
from xqcvx.data.columns import Table
from xqcvx.data.splitting import rows_by_label, take_rows
from xqcvx.exceptions import warn
from xqcvx.fitted.results import Band


class Fits(Mapping[Hashable, Any]):
    """What `fit_each` returns: a mapping from each series' label to its fitted model, in the labels' order.

    A series that failed is no key of it, and is in `failures`.

    Examples
    --------
    >>> import numpy as np, xqcvx
    >>> y = np.random.default_rng(0).gumbel(size=120)
    >>> fits = xqcvx.fit_each(xqcvx.MaximaSpline(0.99), None, y, by=np.repeat(["Avon", "Exe"], 60))
    >>> list(fits), fits.failures
    (['Avon', 'Exe'], {})
    """

    def __init__(self, _attempts: dict[Hashable, Attempt], _sizes: list[int]) -> None:
        self._attempts, self._sizes = _attempts, _sizes

    def __getitem__(self, label: Hashable) -> Any:
        if (failure := self._attempts[label].failure) is not None:
            raise KeyError(f"Series {label!r} failed: {failure}")
        return self._attempts[label].result

    def __iter__(self) -> Iterator[Hashable]:
        return (label for label, found in self._attempts.items() if found.failure is None)

    def __len__(self) -> int:
        return len(self._attempts) - len(self.failures)

    def __repr__(self) -> str:
        return f"<Fits of {len(self):,} series; {len(self.failures):,} more failed>"

    @property
    def failures(self) -> dict[Hashable, str]:
        """The cause for each series that could not be fitted."""
        return {label: str(found.failure) for label, found in self._attempts.items() if found.failure is not None}

    @property
    def warnings(self) -> dict[Hashable, tuple[str, ...]]:
        """What each fit warned of, for those that did. A series that failed keeps the warnings that came first."""
        return {label: found.warnings for label, found in self._attempts.items() if found.warnings}

    def table(self, ask: Callable[[Any], Any] | None = None, n_jobs: int | None = None) -> pd.DataFrame:
        """Ask every model the same question, and gather the answers.

        Parameters
        ----------
        ask : callable, optional
            It takes a fitted model, and returns a Band, a data frame, a dict, an array or a number. By default the
            answer is the series' number of `rows`.
        n_jobs : int, optional
            As in `fit_each`.

        Returns
        -------
        DataFrame
            The `series`, the `row` of its answer, the answer's own columns, the `warnings` of the fit and of the
            answer, and any `failure` of either. For return levels and periods, `rests_on` comes last. A series with no
            answer, or an empty one, has one blank row.
        """
        answers = dict(
            zip(self._attempts, (Attempt(pd.DataFrame({"rows": [n]}), None, ()) for n in self._sizes), strict=True)
        )
        if ask is not None:
            if not callable(ask):
                raise ValueError(f"ask must be a function, such as lambda model: model.band(X), not {ask!r}.")
            with working("gathering answers"):
                asked = attempt_each(lambda model: partial(_answer, ask, model), [*self.values()], check_jobs(n_jobs))
                answers = dict(zip(self, asked, strict=True))
            _report(answers, "give an answer", "the table's `failure`", "the table's `warnings`")
        parts, accounts = [], []
        for label, fit in self._attempts.items():
            answer = answers.get(label, fit)
            parts.append(answer.result if answer.failure is None and len(answer.result) else pd.DataFrame(index=[0]))
            warnings = " ".join(dict.fromkeys(fit.warnings + answer.warnings))
            accounts += [(label, j, warnings, str(fit.failure or answer.failure or "")) for j in range(len(parts[-1]))]
        account = pd.DataFrame(accounts, columns=["series", "row", "warnings", "failure"])
        body = pd.concat(parts, ignore_index=True).rename(columns={name: f"its_{name}" for name in account})
        basis = [body.pop("rests_on")] if "rests_on" in body else []
        return pd.concat([account[["series", "row"]], body, account[["warnings", "failure"]], *basis], axis=1)


def _answer(ask: Callable[[Any], Any], model: Any) -> pd.DataFrame:
    answer = ask(model)
    if isinstance(answer, Band):
        frame = answer.to_frame().assign(**{"rests_on": answer.rests_on} if answer.rests_on else {})
    elif isinstance(answer, Mapping):
        frame = pd.DataFrame([answer] if any(np.ndim(value) == 0 for value in answer.values()) else answer)
    elif isinstance(answer, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(answer)
    elif hasattr(answer, "columns"):
        frame = pd.DataFrame({name: np.asarray(answer[name]) for name in answer.columns})
    else:
        frame = pd.DataFrame(np.atleast_1d(answer), columns=["value"] if np.ndim(answer) < 2 else None)
    return frame.reset_index(drop=frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))))


def fit_each(
    model: Any, X: Any, y: Any, *, by: Any, sample_weight: Any = None, groups: Any = None, n_jobs: int | None = None
) -> Fits:
    """Fit a copy of a model to each series: each station, cell or line of business.

    A series that fails is listed with its cause, and the others finish. No result depends on the number of workers.

    Parameters
    ----------
    model : estimator
        The settings. It is left as it is.
    X : array-like, data frame or None
        The covariates of all the series, as in `fit`.
    y : array-like of shape (n_rows,)
        The response.
    by : array-like of shape (n_rows,) or str
        Each row's label, or the name of the column of X that holds them, which is then no covariate.
    sample_weight, groups : array-like of shape (n_rows,), optional
        As in `fit`.
    n_jobs : int, optional
        Worker processes; -1 uses every core. By default `joblib.parallel_config` decides, and may name a Dask cluster.

    Returns
    -------
    Fits
        The fitted models, by label. There is one warning if any series failed, and one if any warned.

    Raises
    ------
    ValueError
        If a label is missing, the lengths differ, or every series fails.

    Examples
    --------
    >>> import numpy as np, xqcvx
    >>> y = np.random.default_rng(0).gumbel(size=120)
    >>> fits = xqcvx.fit_each(xqcvx.MaximaSpline(0.99), None, y, by=np.repeat(["Avon", "Exe"], 60))
    >>> list(fits.table(lambda model: model.return_level(None, 100)))[:5]
    ['series', 'row', 'estimate', 'lower', 'upper']
    """
    if isinstance(model, type) or not hasattr(model, "fit"):
        raise ValueError(f"model must be an estimator, such as TailSpline(0.999), not {model!r}.")
    model = clone(model)
    if isinstance(by, str):
        X, by = _without_column(X, by, getattr(model, "terms", None) is None)
    arguments = {"X": X, "y": y, "sample_weight": sample_weight, "groups": groups}
    rows = rows_by_label(by, arguments)
    warn_of_index_mismatch(**arguments, by=by)

    def work(index: Array) -> Callable[[], Any]:
        own = {name: take_rows(values, index) for name, values in arguments.items() if values is not None}
        return partial(_fit_rows, clone(model), own, index)

    with working("fitting"):
        attempts = dict(zip(rows, attempt_each(work, list(rows.values()), check_jobs(n_jobs)), strict=True))
    _report(attempts, "be fitted", "`failures`", "`warnings`")
    return Fits(attempts, [len(index) for index in rows.values()])


def _fit_rows(model: Any, arguments: dict[str, Any], index: Array) -> Any:
    """Return the model fitted to one series, whose rows have the positions `index` in the whole data."""
    options = {name: values for name, values in arguments.items() if name not in ("X", "y")}
    try:
        return model.fit(arguments.get("X"), arguments.get("y"), **options)
    except RowError as error:
        # A fit counts its own rows, and the user knows those of the whole.
        raise error.among(index) from None


def _without_column(X: Any, name: str, drop: bool) -> tuple[Any, Any]:
    """Terms name their own columns, perhaps by position, so with them X stays whole."""
    table = None if X is None else Table(X)
    if table is None or (table.names or []).count(name) != 1:
        raise ValueError(f"by is {name!r}, but X has no one column of that name; pass each row's label.")
    position, rest = table.position(name), None
    if len(table.columns) > 1:
        rest = X[[column for j, column in enumerate(X.columns) if j != position]] if drop else X
    return rest, table.columns[position]


def _report(attempts: dict[Hashable, Attempt], verb: str, failures_in: str, warnings_in: str) -> None:
    for category, message in summarise(attempts, verb, failures_in, warnings_in):
        warn(message, category)
