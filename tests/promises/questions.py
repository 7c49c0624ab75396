"""What is asked of every saved model, and of the public interface, to hold later releases to their answers."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

import xqcvx
from xqcvx.cli import main


def limits(band):
    return [band.estimate, band.lower, band.upper]


def answers(model, rows, value):
    """Name -> a function that gives an array. `value` is a y in the fitted tail."""
    side = (lambda level: level) if model.quantile > 0.5 else (lambda level: 1 - level)
    is_l1 = model.penalty == "l1"
    asked = {
        "predict": lambda: model.predict(rows),
        "far levels": lambda: model.predict_quantiles(rows, [side(0.97), side(0.9995)]),
        "central levels": lambda: model.predict_quantiles(rows, [side(0.6), side(0.8)]),
        "other tail": lambda: model.predict_quantiles(rows, [side(0.02), side(0.3)]),
        "bootstrap": lambda: limits(model.band(rows, method="bootstrap", n_boot=10)),
        "edf": lambda: model.summary().terms["edf"],
        "lam": lambda: model.summary().terms["lam"],
    }
    if not is_l1:
        asked |= {
            "band": lambda: model.band(rows, 0.9).to_frame().T,
            "simultaneous": lambda: limits(model.band(rows, simultaneous=True)),
        }
    if not is_l1 and model.n_features_in_:
        asked["effects"] = lambda: pd.concat(t.iloc[:, -3:] for t in model.partial_effects(n_points=4).values())
    if isinstance(model, xqcvx.QuantileSpline):
        return asked | {"coef": lambda: model.coef_, "objective": lambda: [model.certificate_.objective]}
    asked["index"] = lambda: model.tail_index(rows)
    if not is_l1:
        asked |= {
            "index band": lambda: limits(model.tail_index_band(rows)),
            "shortfall": lambda: limits(model.expected_shortfall(rows)),
            "probability": lambda: limits(model.exceedance_probability(rows, value)),
            "return level": lambda: limits(model.return_level(rows, 20, per_year=100)),
            "overall level": lambda: limits(model.overall_return_level(20, per_year=100)),
            "index test": lambda: [model.test_constant_index().statistic],
            "return period": lambda: limits(model.return_period(rows[:2], value, per_year=100)),
            "ratio": lambda: limits(model.probability_ratio(rows[2:3], rows[:1], value)),
            "level in its own years": lambda: limits(model.return_level(rows[:2], 20)),
            "events in its own years": lambda: limits(model.overall_return_level(20, events=True)),
        }
        if any(getattr(term, "period", None) in ("year", "day") for term in model.terms or ()):
            asked["dated level"] = lambda: limits(model.overall_return_level(5))
    if isinstance(model, xqcvx.MaximaSpline):
        asked["profile"] = lambda: limits(model.return_level(rows, 50, method="profile"))
        return asked | {"parameters": lambda: model.parameters(rows), "likelihood": lambda: [model.log_likelihood_]}
    if isinstance(model, xqcvx.TailSpline):
        if not is_l1:
            asked["predictive"] = lambda: model.predict(rows, predictive=True)
        return asked | {"thresholds": lambda: model.thresholds_}
    return asked | {"ladder": lambda: model.predict_ladder(rows)[:, ::4], "pooled": lambda: [model.pooled_index_]}


def new_rows():
    """Rows to ask about. The last lies outside the range of x."""
    frame = pd.DataFrame({"x": [0.1, 0.4, 0.8, 1.05], "site": ["east", "west", "west", "east"]})
    frame["date"] = pd.to_datetime(["2001-02-01", "2001-07-15", "2002-01-20", "2002-05-05"])
    frame["hour"] = pd.date_range("2021-01-03 02:00", periods=4, freq="77h", tz="Asia/Tokyo")
    return frame.assign(grade=pd.Categorical([1, 2, 10, 4], [1, 2, 4, 10]), holiday=[True, False, True, False])


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members(thing):
    """Name -> signature, or None for what is not called. Those that come from other libraries are left out."""
    if inspect.ismodule(thing):
        names = thing.__all__
    else:
        own = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("xqcvx")]
        names = {name for kind in own for name in vars(kind) if not name.startswith(("_", "set_"))}
        names |= {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
    found = {name: getattr(thing, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: signature(value) if _is_ours(value) else None for name, value in found.items()}


def _is_ours(value):
    is_error = inspect.isclass(value) and issubclass(value, BaseException)
    is_called = inspect.isclass(value) or inspect.isroutine(value)
    return is_called and not is_error and value.__module__.startswith("xqcvx") and value.__name__ != "<lambda>"


def interface():
    """The public names, the fields of results and the columns of tables."""
    x, y = xqcvx.datasets.make_paper_data(600, random_state=0)
    X, y = pd.DataFrame({"x": x}), y + 3
    kinds = xqcvx.QuantileSpline, xqcvx.WeissmanSpline, xqcvx.TailSpline
    quantile, weissman, tail = models = [kind(0.95, n_segments=6).fit(X, y) for kind in kinds]
    check = xqcvx.cross_check(quantile)
    things = {module.__name__: module for module in (xqcvx, xqcvx.asymptotics, xqcvx.datasets, xqcvx.exceptions)}
    things |= {"xqcvx.files": xqcvx.files} | {type(model).__name__: model for model in models}
    things |= {
        "band": tail.band(X),
        "summary": tail.summary(),
        "certificate": quantile.certificate_,
        "stated": quantile.to_cvxpy(),
        "index test": tail.test_constant_index(),
        "cross-check": check,
        "IRLS": xqcvx.IRLS(),
        "setting": xqcvx.asymptotics.plug_in(quantile),
    }
    daily = pd.Series(np.random.default_rng(0).gumbel(9, 1, 4500), pd.date_range("2001", periods=4500))
    extremes, peaks = xqcvx.annual_maxima(daily, by=["a"] * 4500), xqcvx.independent_peaks(daily, gap="9d")
    maxima = xqcvx.MaximaSpline(0.99).fit(None, extremes.y)
    fits = xqcvx.fit_each(xqcvx.MaximaSpline(0.99), None, daily.to_numpy()[:60], by=np.arange(60) // 30)
    ladder = xqcvx.cross_check(xqcvx.WeissmanSpline(0.999, k=4, n_segments=3).fit(X, y))
    things |= {"MaximaSpline": maxima, "extremes": extremes, "fits": fits, "ladder check": ladder}
    models.append(maxima)
    keys = {
        "maxima": extremes.table,
        "left out": extremes.left_out,
        "peaks": peaks.table,
        "parameters": maxima.parameters(None),
        "gathered": fits.table(lambda model: model.return_level(None, 100)),
        "band": tail.band(X).to_frame(),
        "smoothing_path_": quantile.smoothing_path_,
        "thresholds_": tail.thresholds_,
        "index_path": weissman.index_path(),
        "history": check.history,
        "effects": tail.partial_effects(),
        "effect": tail.partial_effects()["smooth(x)"],
        "certificates_": {name.split()[0]: 0 for name in tail.certificates_},
        "to_cvxpy": {name.split()[0]: 0 for name in tail.to_cvxpy()},
    }
    for model in models:
        keys[f"{type(model).__name__} summary"] = model.summary().to_dict()
        keys[f"{type(model).__name__} terms"] = model.summary().terms
    return {"members": {name: members(thing) for name, thing in things.items()}, "keys": _lists(keys)}


def _lists(tables):
    return {name: list(table) for name, table in tables.items()}


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        assert main([str(word) for word in words]) == 0
    return out.getvalue()


def _paths(value, prefix=""):
    """Every key of a JSON document, with those that lead to it."""
    if isinstance(value, list):
        return _paths(value[0], prefix) if value else []
    items = value.items() if isinstance(value, dict) else ()
    return [path for key, item in items for path in (prefix + key, *_paths(item, f"{prefix}{key}."))]


RUNS = {
    "tail": "--x x --quantile 0.99 --return-period 5 --date date --exceed 4 --shortfall --block 20 --save",
    "weissman": "--x x --quantile 0.99 --quantile 0.995 --method weissman",
    "quantile": "--x x --cyclic date:year --factor site --quantile 0.9 --method quantile",
    "surface": "--surface x date --quantile 0.9 --method quantile --segments 2",
}
# These read a file of twelve years at each of two sites.
RECORD_RUNS = {
    "maxima": "--annual-maxima --series site --period-of 14 --exceed 14 --shortfall --predictive",
    "trend": "--annual-maxima --series site --linear date --period-of 14",
    "peaks": "--peaks 20d --series site --peak-threshold 9",
    "listed": "--peak-list 30 --period-of 14",
    "each": "--annual-maxima --by site",
}


def command_line(folder):
    """The flags of each command, the keys of --json, and the columns of each CSV file."""
    rng, folder = np.random.default_rng(0), Path(folder)
    frame = pd.DataFrame({"x": rng.random(800), "date": pd.date_range("2001", periods=800)})
    frame.assign(site=rng.choice(["a", "b"], 800), y=(1 + frame.x) * rng.random(800) ** -0.2).to_csv(folder / "in.csv")
    flags = {
        name: sorted(set(re.findall(r"--[a-z-]+", _printed(name, "--help")))) for name in ("fit", "predict", "demo")
    }
    keys, columns = {}, {}
    weeks = pd.date_range("2001", "2013-03-31", freq="W")
    record = pd.DataFrame({"date": weeks.append(weeks), "site": np.repeat(["a", "b"], len(weeks))})
    record.assign(y=rng.gumbel(9, 1, len(record))).to_csv(folder / "record.csv", index=False)
    for name, options in (RUNS | RECORD_RUNS).items():
        words = "--y", "y", "--segments", 6, "--json", "--out", folder / name
        file = folder / ("in.csv" if name in RUNS else "record.csv")
        keys[name] = _paths(json.loads(_printed("fit", file, *words, *options.split())))
        for path in sorted((folder / name).iterdir()):
            columns[f"{name}/{path.name}"] = list(pd.read_csv(path)) if path.suffix == ".csv" else []
    for name, levels in {"predict": "", "predict two": "--quantile 0.9 --quantile 0.99"}.items():
        text = _printed("predict", folder / "tail" / "model.xqcvx", folder / "in.csv", *levels.split())
        columns[name] = text.splitlines()[0].split(",")
    return {"flags": flags, "json": keys, "columns": columns}
