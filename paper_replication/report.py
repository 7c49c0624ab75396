"""Write the tables, the figures and the generated part of the README."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from paper_replication.claims import Claim, judge, number
from paper_replication.design import EXTREME, INTERMEDIATE, LEVELS, MODELS, SIZES
from paper_replication.figures import make_figures
from paper_replication.results import BEST_FNS_E, Results
from paper_replication.scores import mise_ratio
from paper_replication.tables import Tables, make_tables, select

START, END = "<!-- generated: start -->", "<!-- generated: end -->"

_SHOWN = (
    *("PSE-I", "FNS-I", "KSE-I", "PSE-E", "PSE-Ep", "FNS-E", "FNS-E CV", "KSE-E", "TailSpline"),
    *("PSE-E centred", "PSE-Ep centred", "FNS-E centred", "FNS-E oracle", "KSE-E oracle"),
)


def write_report(results: Results, out: Path, readme: Path | None, quick: bool) -> str:
    """Without a `readme`, the generated text goes to findings.md. Returns what was written, in words."""
    tables = make_tables(results)
    for folder in ("tables", "figures"):
        (out / folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(out / "tables" / f"{name}.csv", index=False, float_format="%.4g", lineterminator="\n")
    for stem, figure in make_figures(results, tables):
        figure.savefig(out / "figures" / f"{stem}.png", dpi=60 if quick else 100)

    text, page = findings(results, tables), readme or out / "findings.md"
    if quick:
        text = f"**A quick run: too few replications for any figure or verdict here to mean anything.**\n\n{text}"
    page.write_text(spliced(page.read_text(encoding="utf-8"), text) if readme else text, encoding="utf-8")
    return f"{out / 'tables'}, {out / 'figures'} and {page}"


def spliced(page: str, text: str) -> str:
    """`page` with `text` between its two markers."""
    before, start, rest = page.partition(START)
    _, end, after = rest.partition(END)
    if not (start and end):
        raise ValueError(f"README.md lacks the lines {START} and {END}; put them back where the results belong.")
    return f"{before}{START}\n\n{text}\n{END}{after}"


def findings(results: Results, tables: Tables) -> str:
    sections = {
        "The paper's claims": _markdown([name.capitalize() for name in Claim._fields], judge(results, tables)),
        f"Errors at n = {SIZES[-1]}": _errors(tables),
        "Undefined values": _undefined(tables),
        "What changes the comparison": _sensitivity(results),
        "Checks and cost": _checks(tables),
    }
    return "\n\n".join(f"### {heading}\n\n{body}" for heading, body in sections.items()) + "\n"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _errors(tables: Tables) -> str:
    cells = list(product(MODELS, (0.95, 0.999)))

    def entry(method: str, model: str, level: float) -> str:
        row = select(tables["mise"], method=method, model=model, n=SIZES[-1], level=level).iloc[0]
        return f"{number(row['mise'])} ± {number(row['mise_se'])} ({number(row['median_ise'])})"

    header = ["Method", *(f"({model}) τ = {level}" for model, level in cells)]
    rows = [[method, *(entry(method, *cell) for cell in cells)] for method in _SHOWN]
    return "MISE ± its standard error (median ISE).\n\n" + _markdown(header, rows)


def _undefined(tables: Tables) -> str:
    cells, table = list(product(MODELS, SIZES)), select(tables["mise"], level=0.999)
    rows = [
        [method, *(f"{select(table, method=method, model=m, n=n)['share_undefined'].iloc[0]:.1%}" for m, n in cells)]
        for method in _SHOWN
        if "-I" not in method and "oracle" not in method
    ]
    header = ["Method", *(f"({model}) n = {n}" for model, n in cells)]
    return "The share of x with no estimate of the 0.999 quantile.\n\n" + _markdown(header, rows)


def _sensitivity(results: Results) -> str:
    def tally(method: str, rival: str) -> str:
        levels, intervals = INTERMEDIATE if "-I" in rival else EXTREME, []
        for model, n in product(MODELS, (SIZES[0], SIZES[-1])):
            if results.has(method, model, n):
                ours = results.errors(method, model, n)
                theirs = results.errors(rival, model, n)[: len(ours)]
                intervals += [mise_ratio(ours[:, j], theirs[:, j])[1:] for j in np.flatnonzero(levels)]
        low, high = np.array(intervals).T
        return f"{np.sum(high < 1)} / {np.sum((low <= 1) & (high >= 1))} / {np.sum(low > 1)}"

    rows = []
    methods = ["PSE-I", "PSE-I IRLS", "PSE-I auto"]
    methods += [name + suffix for name in ("PSE-E", "PSE-Ep") for suffix in ("", " centred", " IRLS", " auto")]
    for method, kind in [*((name, name[4]) for name in methods), ("TailSpline", "I"), ("TailSpline", "E")]:
        rivals = [BEST_FNS_E if kind == "E" else "FNS-I", f"KSE-{kind}", f"KSE-{kind} oracle"]
        count = len(results.errors(method, MODELS[0], SIZES[0]))
        rows.append([method, f"-{kind}", str(count), *(tally(method, rival) for rival in rivals)])
    header = ["Method", "Rivals", "Replications", "Against FNS", "Against KSE", "Against KSE's oracle"]
    return (
        f"Cases in which the method's MISE is smaller / unclear / larger, over both models, n = {SIZES[0]} and "
        f"{SIZES[-1]}, and the levels. Fewer replications leave more cases unclear.\n\n{_markdown(header, rows)}"
    )


def _checks(tables: Tables) -> str:
    least = select(tables["gacv"], level=0.99)["share_at_least_lam"]
    same = select(tables["variants"], variant="PSE-Ep exhaustive")["mise_ratio"]
    seconds = tables["cpu_time"].set_index("part")["cpu_seconds"]
    return "\n".join(
        [
            f"- At τ = 0.99, GACV takes the smallest λ on offer in {least.min():.0%} to {least.max():.0%} of samples, "
            f"by model and n; at τ = {LEVELS[0]}, in at most "
            f"{select(tables['gacv'], level=LEVELS[0])['share_at_least_lam'].max():.0%}.",
            f'- With `WeissmanSpline(lam="gacv")` in place of the shorter search, PSE-Ep\'s MISE on the same samples '
            f"is {same.min():.2f} to {same.max():.2f} times as large.",
            f"- The replications took {seconds.sum() / 60:.1f} CPU-minutes: "
            + ", ".join(f"{part} {value / 60:.1f}" for part, value in seconds.items())
            + ".",
        ]
    )
