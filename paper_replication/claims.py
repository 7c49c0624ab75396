"""The claims of the paper's text, each turned into checks on the results."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from paper_replication import beijing, theory
from paper_replication.design import EXTREME, INTERMEDIATE, LEVELS, MODELS, SIZES, Array
from paper_replication.results import BEST_FNS_E, Results
from paper_replication.scores import mise_ratio
from paper_replication.tables import Tables, select

_EXTREME_RIVALS = (BEST_FNS_E, "KSE-E")


class Claim(NamedTuple):
    source: str
    claim: str
    measured: str
    verdict: str


def verdict(checks: Sequence[bool]) -> str:
    """A claim holds if nine tenths of its checks pass, and does not if at most a quarter do."""
    share = np.mean(checks)
    word = "holds" if share >= 0.9 else "partly" if share > 0.25 else "does not"
    return f"**{word}** ({np.sum(checks)}/{len(checks)})"


def number(value: float) -> str:
    return f"{value:.0f}" if 10 <= abs(value) < 1e4 else f"{value:#.2g}".replace("e+0", "e").replace("e+", "e")


def smaller(source: str, claim: str, pairs: list[tuple[Array, Array]], example: str, paired: bool = True) -> Claim:
    """A check passes if the whole 95% interval of first MISE / second MISE is below 1. The last is the example."""
    ratio, low, high = np.array([mise_ratio(first, second, paired) for first, second in pairs]).T
    by_median = sum(np.median(first) < np.median(second) for first, second in pairs)
    measured = (
        f"Smaller in {np.sum(high < 1)}, larger in {np.sum(low > 1)}, unclear in {np.sum((low <= 1) & (high >= 1))}; "
        f"median ISE smaller in {by_median}. {example}: {number(ratio[-1])} [{number(low[-1])}, {number(high[-1])}]"
    )
    return Claim(source, claim, measured, verdict(high < 1))


def _beats(
    results: Results, source: str, claim: str, model: str, method: str, rivals: Sequence[str], levels: Array
) -> Claim:
    pairs = []
    for rival, n in product(rivals, SIZES):
        ours, theirs = (results.errors(name, model, n)[:, levels].T for name in (method, rival))
        pairs += zip(ours, theirs, strict=True)
    return smaller(source, claim, pairs, f"{method} / {rivals[-1]}, n = {SIZES[-1]}, τ = {LEVELS[levels][-1]}")


def _improves(results: Results, source: str, model: str, method: str, levels: Array) -> Claim:
    large, small = (results.errors(method, model, n)[:, levels].T for n in (SIZES[-1], SIZES[0]))
    example = f"n = {SIZES[-1]} / n = {SIZES[0]}, τ = {LEVELS[levels][-1]}"
    claim = f"({model}) {method} improves as n grows"
    return smaller(source, claim, list(zip(large, small, strict=True)), example, paired=False)


def _simulation(results: Results, tables: Tables) -> Iterator[Claim]:
    errors = [results.errors("PSE-I", model, n) for model, n in product(MODELS[::-1], SIZES)]
    pairs = [(2 * draws[:, LEVELS == 0.9][:, 0], draws[:, LEVELS == 0.99][:, 0]) for draws in errors]
    claim = "PSE-I worsens drastically in the tail (twice its MISE at 0.9 is below that at 0.99)"
    yield smaller("Figs 1, 2, 6, 7", claim, pairs, f"(a), n = {SIZES[-1]}")
    for rival in ("FNS-I", "KSE-I"):
        yield _beats(results, "Fig. 2", f"(a) PSE-I beats {rival}", "a", "PSE-I", [rival], INTERMEDIATE)
    yield _improves(results, "Fig. 2", "a", "PSE-I", INTERMEDIATE)
    yield from _index(tables)
    for method in ("PSE-E", "PSE-Ep"):
        yield _beats(results, "Fig. 4", f"(a) {method} beats FNS-E and KSE-E", "a", method, _EXTREME_RIVALS, EXTREME)
    yield _beats(results, "Fig. 4", "(a) PSE-Ep beats PSE-E", "a", "PSE-Ep", ["PSE-E"], EXTREME)
    for method in ("PSE-E", "PSE-Ep"):
        yield _improves(results, "Fig. 5", "a", method, EXTREME)

    claim = "(b) PSE-I does well below 0.95 (it beats FNS-I and KSE-I)"
    yield _beats(results, "Fig. 7", claim, "b", "PSE-I", ["FNS-I", "KSE-I"], ~EXTREME)
    for method in ("PSE-E", "PSE-Ep"):
        yield _beats(results, "Fig. 8", f"(b) {method} beats PSE-I at 0.995", "b", method, ["PSE-I"], LEVELS == 0.995)
    yield _beats(results, "Fig. 8", "(b) PSE-E is slightly better than PSE-Ep", "b", "PSE-E", ["PSE-Ep"], EXTREME)
    for method in ("PSE-E", "PSE-Ep"):
        yield _beats(results, "Fig. 8", f"(b) {method} beats FNS-E and KSE-E", "b", method, _EXTREME_RIVALS, EXTREME)
    for method in ("PSE-E", "PSE-Ep"):
        yield _improves(results, "Fig. 9", "b", method, EXTREME)


def _index(tables: Tables) -> Iterator[Claim]:
    index = select(tables["index"], model="a", variant="as printed")
    yield Claim(
        "Fig. 3",
        "(a) k = [7.5 n^(1/3)] is a good choice (the pooled index averages within 0.05 of 0.2)",
        "; ".join(f"n = {r.n}: {r.mean:.3f} ± {r.mean_se:.3f}, sd {r.sd:.3f}" for r in index.itertuples()),
        verdict((index["mean"] - theory.GAMMA).abs() <= 0.05),
    )
    path = select(tables["index_path"], n=SIZES[-1])
    around = path["index"][path["k"] >= path["papers_k"] / 2]
    sd = index["sd"].iloc[-1]
    yield Claim(
        "Fig. 3",
        f"(a) The pooled index is stable at n = {SIZES[-1]} (its sd, and its path's range from k / 2 to 2k, are "
        "below 0.05)",
        f"sd {sd:.3f}; one sample's path runs from {around.min():.3f} to {around.max():.3f}",
        verdict([sd < 0.05, np.ptp(around) < 0.05]),
    )


def _beijing(tables: Tables) -> Iterator[Claim]:
    if "beijing" not in tables:
        yield Claim("Figs 10 to 12", "All claims on Beijing", "The data were absent", "not run")
        return
    table = tables["beijing"].set_index("year")

    def by_year(template: str, years: Sequence[int] = table.index) -> str:
        return "; ".join(f"{year}: {template.format(**table.loc[year])}" for year in years)

    counts = [table.loc[year, "rows"] == beijing.PRINTED_ROWS[year] for year in table.index]
    yield Claim("Section 5", "The years have 8032, 8295, 8678 and 8661 rows", by_year("{rows:.0f}"), verdict(counts))
    for year, row in table.iterrows():
        reached = f"reaches the printed value at k = {row['k_reaching_printed']:.0f}"
        if np.isnan(row["k_reaching_printed"]):
            reached = f"is {row['index_at_largest_k']:.3f} at k = {row['largest_k']:.0f}, where it ends"
        yield Claim(
            "Fig. 11",
            f"The index of {year} is {row['printed_index']:.3f} (within 0.02)",
            f"{row['index']:.3f} at k = {row['k']:.0f}; {row['index_normalised']:.3f} normalised; "
            f"{row['index_irls']:.3f} by IRLS. The path {reached}",
            verdict([abs(row["index"] - row["printed_index"]) <= 0.02]),
        )
    claim = "PSE-E and PSE-Ep are quite similar (within 10% on average)"
    yield Claim("Fig. 10", claim, by_year("{local_pooled_gap:.1%}"), verdict(table["local_pooled_gap"] <= 0.1))
    if len(table) < len(beijing.PRINTED_INDEX):
        return
    others, cold = [2011, 2012, 2014], table["mean_curve_0_to_10"]
    checks = table.loc[others, "index"] < table.loc[2013, "index"]
    yield Claim("Fig. 11", "2013 has the largest index", by_year("{index:.3f}"), verdict(checks))
    checks = [cold[late] > cold[early] for late, early in product((2013, 2014), (2011, 2012))]
    claim = "From 0 to 10 °C the curve is higher in 2013 and 2014 than in 2011 and 2012"
    yield Claim("Fig. 10", claim, by_year("{mean_curve_0_to_10:.0f}") + " µg/m³ on average", verdict(checks))
    yield Claim(
        "Fig. 12",
        "The local index hardly varies in 2011, 2012 and 2014 (its middle 80% spans under 0.1)",
        by_year("{local_index_q10:.2f} to {local_index_q90:.2f}", others),
        verdict((table["local_index_q90"] - table["local_index_q10"])[others] < 0.1),
    )
    ends, inside = table.loc[2013, ["local_index_at_ends", "local_index_inside"]]
    measured = f"{ends:.2f} on the outer tenths of the range, {inside:.2f} between"
    yield Claim("Fig. 12", "In 2013 the local index is larger at the boundary", measured, verdict([ends > inside]))


def _theory(tables: Tables) -> Iterator[Claim]:
    slopes = tables["rates"].groupby("rule").first()
    ours = slopes.loc["theorem"]
    yield Claim(
        "Theorem 2",
        "Relative MISE falls as (n (1 - τ))^-0.8 (the slope is at most two errors above -0.8)",
        "; ".join(
            f"{label}: {slopes.loc[rule, 'slope']:.2f} ± {slopes.loc[rule, 'slope_se']:.2f}"
            for rule, label in (("theorem", "The proof's λ"), ("gacv", "GACV"), ("auto", '`lam="auto"`'))
        ),
        verdict([ours["slope"] <= theory.THEOREM_2_SLOPE + 2 * ours["slope_se"]]),
    )
    for name, table in tables["normality"].groupby("theorem"):
        passes, spans = {}, {}
        for form in theory.FORMS:
            rows = select(table, form=form)
            passes[form] = (rows["mean"].abs() <= 0.3) & rows["sd"].between(0.8, 1.25)
            low, high = rows[["mean", "sd", "coverage"]].agg(["min", "max"]).itertuples()
            spans[form] = (
                f"mean {low.mean:.1f} to {high.mean:.1f}, sd {low.sd:.2f} to {high.sd:.2f}, "
                f"95% intervals cover {low.coverage:.0%} to {high.coverage:.0%} ({passes[form].sum()} pass)"
            )
        measured = f"Printed: {spans['printed']}. Corrected: {spans['corrected']}. "
        if name != "Theorem 2":
            measured += f"Less the tail bias too: {spans['tail bias']}. "
        yield Claim(
            str(name),
            "Standardised errors are N(0, 1), at these n (mean within 0.3, sd from 0.8 to 1.25)",
            f"{measured}Coverage is ± {100 * table['coverage_se'].max():.1f} points at most",
            verdict(passes["printed"]),
        )


def _algorithms(tables: Tables) -> Iterator[Claim]:
    irls = tables["irls"][tables["irls"]["level"].isin(LEVELS[INTERMEDIATE])]
    shown = select(irls, model="a", n=irls["n"].max())
    yield Claim(
        "Appendix A",
        "IRLS approximates the minimiser (median excess objective under 1%)",
        f"(a), n = {irls['n'].max()}: "
        + "; ".join(
            f"τ = {r.level}: {r.median_excess_objective:.2%} ± {r.median_excess_objective_se:.2%}"
            for r in shown[shown["level"].isin([0.5, 0.9, 0.99])].itertuples()
        ),
        verdict(irls["median_excess_objective"] < 0.01),
    )
    table = tables["penalties"]
    best = table.loc[table["high"].idxmin()]
    yield Claim(
        "Section 6",
        "The l1 penalty would be better in some cases (in any one)",
        f"Of {len(table)} cases its MISE is smaller in {(table['high'] < 1).sum()} and larger in "
        f"{(table['low'] > 1).sum()}. At best, l1 / l2 = {number(best['mise_ratio'])} [{number(best['low'])}, "
        f"{number(best['high'])}]: ({best['model']}), τ = {best['level']}, {best['rule'].upper()}",
        verdict([best["high"] < 1]),
    )


def judge(results: Results, tables: Tables) -> list[Claim]:
    return [*_simulation(results, tables), *_beijing(tables), *_theory(tables), *_algorithms(tables)]
