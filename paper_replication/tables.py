"""The summary tables. A column that ends in _se is the Monte Carlo standard error of the one before it."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from paper_replication import beijing, theory, variants
from paper_replication.design import LEVELS, MODELS, SIZES, Array
from paper_replication.results import METHODS, ORACLES, Results, on_all_levels
from paper_replication.scores import median_error, mise_ratio, resamples, standard_error

Tables = dict[str, pd.DataFrame]
Rows = Iterator[dict]

_PAPERS_METHODS = ("PSE-I", "FNS-I", "KSE-I", "PSE-E", "PSE-Ep", "FNS-E", "KSE-E")
_INDEX_PARTS = {"": "pse-e", " centred": "pse-e", " IRLS": "irls-e", " auto": "auto", " exhaustive": "exhaustive"}


def _mise(results: Results) -> Rows:
    for model, n, method in product(MODELS, SIZES, (*METHODS, *ORACLES)):
        if not results.has(method, model, n):
            continue
        errors, undefined, common = results.errors(method, model, n), *np.full((2, len(LEVELS)), np.nan)
        if method in METHODS:
            undefined = on_all_levels(np.isnan(results.curves(method, model, n)).mean(axis=(0, 2)))
        if method in (*_PAPERS_METHODS, "TailSpline"):
            common = results.errors_where_all_defined(method, model, n).mean(axis=0)
        for j in np.flatnonzero(~np.isnan(errors).all(axis=0)):
            yield {
                "model": model,
                "n": n,
                "method": method,
                "level": LEVELS[j],
                "replications": len(errors),
                "mise": errors[:, j].mean(),
                "mise_se": standard_error(errors[:, j]),
                "median_ise": np.median(errors[:, j]),
                "median_ise_se": median_error(errors[:, j]),
                "share_undefined": undefined[j],
                "mise_where_all_defined": common[j],
            }


def _variants(results: Results) -> Rows:
    """Each variant over the plain method, on the replications that they share."""
    for model, n, variant in product(MODELS, SIZES, [name for name in METHODS if " " in name]):
        if not results.has(variant, model, n):
            continue
        changed = results.errors(variant, model, n)
        plain = results.errors(variant.split()[0], model, n)[: len(changed)]
        for j in np.flatnonzero(~np.isnan(changed).all(axis=0)):
            labels = {"model": model, "n": n, "variant": variant, "level": LEVELS[j]}
            yield labels | _ratio_columns(changed[:, j], plain[:, j])


def _ratio_columns(first: Array, second: Array) -> dict:
    ratio, low, high = mise_ratio(first, second)
    return {
        "replications": len(first),
        "mise_ratio": ratio,
        "low": low,
        "high": high,
        "median_ise_ratio": np.median(first) / np.median(second),
    }


def _index(results: Results) -> Rows:
    for suffix, part in _INDEX_PARTS.items():
        for (model, n), draws in results.cells(part).items():
            index, left_out = draws[f"index{suffix}"].T
            yield {
                "model": model,
                "n": n,
                "variant": suffix.strip() or "as printed",
                "replications": len(index),
                "mean": index.mean(),
                "mean_se": standard_error(index),
                "sd": index.std(ddof=1),
                **dict(zip(("q25", "median", "q75"), np.quantile(index, [0.25, 0.5, 0.75]), strict=True)),
                "share_of_rows_left_out": left_out.mean(),
            }


def _index_path(results: Results) -> Rows:
    for (_, n), path in results.cells("index-path").items():
        for k, index, centred in zip(path["k"][0], path["index"][0], path["index centred"][0], strict=True):
            yield {"n": n, "k": k, "papers_k": path["chosen"][0], "index": index, "index_centred": centred}


def _gacv(results: Results) -> Rows:
    for (model, n), draws in results.cells("pse-i").items():
        for level, lams, is_least in zip(LEVELS, draws["lam"].T, draws["lam_is_least"].T, strict=True):
            yield {
                "model": model,
                "n": n,
                "level": level,
                "median_lam": np.median(lams),
                "share_at_least_lam": is_least.mean(),
            }


def _irls(results: Results) -> Rows:
    for ((model, n), draws), j in product(results.cells("irls-i").items(), range(len(LEVELS))):
        excess = draws["excess_objective"][:, j]
        yield {
            "model": model,
            "n": n,
            "level": LEVELS[j],
            "replications": len(excess),
            "median_excess_objective": np.median(excess),
            "median_excess_objective_se": median_error(excess),
            "median_max_distance": np.median(draws["max_distance"][:, j]),
            "share_above": draws["share_above"][:, j].mean(),
            "exact_share_above": draws["exact_share_above"][:, j].mean(),
        }


def _penalties(results: Results) -> Rows:
    for ((model, n), draws), rule in product(results.cells("penalties").items(), variants.PENALTY_RULES):
        for level, l1, l2 in zip(variants.PENALTY_LEVELS, draws[f"l1 {rule}"].T, draws[f"l2 {rule}"].T, strict=True):
            labels = {"model": model, "n": n, "rule": rule, "level": level}
            yield labels | {"mise_l1": l1.mean(), "mise_l2": l2.mean()} | _ratio_columns(l1, l2)


def _rates(results: Results) -> Rows:
    cells = {n: draws for (n,), draws in results.cells("rates").items()}
    beyond = np.array([n * theory.rate_tail(n) for n in cells])
    # The theorem leaves lambda's constant open: take the one that is best over all sizes together.
    best = np.log([draws["theorem"].mean(axis=0) for draws in cells.values()]).sum(axis=0).argmin()
    for rule in ("theorem", "gacv", "auto"):
        errors = [draws[rule][:, best] if rule == "theorem" else draws[rule] for draws in cells.values()]
        resampled = [draws[resamples(len(draws), j)].mean(axis=1) for j, draws in enumerate(errors)]
        for n, xi, draws in zip(cells, beyond, errors, strict=True):
            yield {
                "rule": rule,
                "n": n,
                "rows_beyond": xi,
                "replications": len(draws),
                "relative_mise": draws.mean(),
                "relative_mise_se": standard_error(draws),
                "slope": np.polyfit(np.log(beyond), np.log(np.mean(errors, axis=1)), 1)[0],
                "slope_se": np.polyfit(np.log(beyond), np.log(resampled), 1)[0].std(),
                "lam_constant": theory.LAM_CONSTANTS[best] if rule == "theorem" else np.nan,
            }


def standardised_errors(results: Results, cell: tuple, statistic: str, form: str) -> Array:
    """Replications by theory.POINTS."""
    bias, variance = results.cells("moments")[cell][f"{statistic} {form}"][0]
    return (results.cells("normality")[cell][statistic] - bias) / np.sqrt(variance)


def _normality(results: Results) -> Rows:
    for cell, statistic, form in product(results.cells("normality"), theory.STATISTICS, theory.FORMS):
        points = [np.nan] if statistic == "pooled index" else theory.POINTS
        for x, every in zip(points, standardised_errors(results, cell, statistic, form).T, strict=False):
            z = every[~np.isnan(every)]
            yield {
                "design": cell[0],
                "n": cell[1],
                "theorem": theory.STATISTICS[statistic],
                "statistic": statistic,
                "form": form,
                "x": x,
                "replications": len(every),
                "undefined": len(every) - len(z),
                "mean": z.mean(),
                "mean_se": standard_error(z),
                "sd": z.std(ddof=1),
                "skewness": stats.skew(z),
                "shapiro_p": stats.shapiro(z).pvalue,
                "coverage": np.mean(np.abs(z) <= stats.norm.ppf(0.975)),
                "coverage_se": standard_error(np.abs(z) <= stats.norm.ppf(0.975)),
            }


def _beijing(results: Results) -> Rows:
    for year, fit in results.beijing().items():
        printed, grid, local = beijing.PRINTED_INDEX[year], fit["grid"], fit["local index"]
        reached = fit["path k"][(fit["path"] >= printed) & (fit["path k"] >= fit["k"])]
        ends = np.abs(np.linspace(-1, 1, len(grid))) > 0.8
        yield {
            "year": year,
            "rows": len(fit["x"]),
            "k": int(fit["k"]),
            "printed_index": printed,
            "index": float(fit["index"]),
            "index_normalised": float(fit["index"] / fit["pareto factor"]),
            "index_irls": float(fit["index IRLS"]),
            "k_reaching_printed": reached[0] if len(reached) else np.nan,
            "largest_k": int(fit["path k"][-1]),
            "index_at_largest_k": fit["path"][-1],
            "share_of_rows_left_out": float(fit["left out"]),
            "share_above": float(fit["share above"]),
            "share_above_irls": float(fit["share above IRLS"]),
            "mean_curve_0_to_10": np.nanmean(fit["PSE-Ep"][(grid >= 0) & (grid <= 10)]),
            "local_pooled_gap": np.nanmean(np.abs(fit["PSE-E"] / fit["PSE-Ep"] - 1)),
            "local_index_q10": np.nanquantile(local, 0.1),
            "local_index_q90": np.nanquantile(local, 0.9),
            "local_index_at_ends": np.nanmean(local[ends]),
            "local_index_inside": np.nanmean(local[~ends]),
        }


def _beijing_curves(results: Results) -> Rows:
    for year, fit in results.beijing().items():
        for x, local, pooled, index in zip(fit["grid"], fit["PSE-E"], fit["PSE-Ep"], fit["local index"], strict=True):
            yield {"year": year, "temperature": x, "pse_e": local, "pse_ep": pooled, "local_index": index}


def _beijing_path(results: Results) -> Rows:
    for year, fit in results.beijing().items():
        for k, index in zip(fit["path k"], fit["path"], strict=True):
            yield {"year": year, "k": k, "index": index}


def _cpu_time(results: Results) -> Rows:
    for part, tasks in results.plan.items():
        seconds = sum(draws["cpu_seconds"].sum() for draws in results.cells(part).values())
        yield {"part": part, "tasks": len(tasks), "cpu_seconds": seconds}


_BUILDERS: dict[str, Callable[[Results], Rows]] = {
    "mise": _mise,
    "variants": _variants,
    "index": _index,
    "index_path": _index_path,
    "gacv": _gacv,
    "irls": _irls,
    "penalties": _penalties,
    "rates": _rates,
    "normality": _normality,
    "beijing": _beijing,
    "beijing_curves": _beijing_curves,
    "beijing_path": _beijing_path,
    "cpu_time": _cpu_time,
}


def make_tables(results: Results) -> Tables:
    """Every table that has rows: those of Beijing have none if it was skipped."""
    tables = {name: pd.DataFrame(build(results)) for name, build in _BUILDERS.items()}
    return {name: table for name, table in tables.items() if len(table)}


def select(table: pd.DataFrame, **values: object) -> pd.DataFrame:
    """The rows whose columns have these values."""
    return table[np.logical_and.reduce([table[column] == value for column, value in values.items()])]
