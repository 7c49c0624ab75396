"""Figures 1 to 12 of the paper, and those of the further studies."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from paper_replication.figures import data_example, further, simulation
from paper_replication.results import Results
from paper_replication.tables import Tables


def make_figures(results: Results, tables: Tables) -> Iterator[tuple[str, Figure]]:
    """Each figure with its file's stem."""
    mise = tables["mise"]
    for model, numbers in (("a", (1, 2, 4, 5)), ("b", (6, 7, 8, 9))):
        stems = [f"figure_{number:02}" for number in numbers]
        yield stems[0], simulation.direct_curves(results, model)
        yield stems[1], simulation.direct_errors(mise, model)
        yield stems[2], simulation.extrapolations(results, mise, model)
        yield stems[3], simulation.errors_by_size(mise, model)
    yield "figure_03", simulation.pooled_index(results, tables["index_path"])
    if years := results.beijing():
        yield "figure_10", data_example.curves(years)
        yield "figure_11", data_example.index_paths(years)
        yield "figure_12", data_example.local_indices(years)
    yield "irls", further.irls(tables["irls"], tables["variants"])
    yield "penalties", further.penalties(tables["penalties"])
    yield "rates", further.rates(tables["rates"])
    yield "normality", further.normality(results)
