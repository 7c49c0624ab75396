import numpy as np
import pytest

from paper_replication import claims, report, scores
from paper_replication.design import EXTREME, truth
from paper_replication.results import Results
from paper_replication.runner import Cache, Task


def stored(folder, parts):
    """Results for model (a) and n = 200, from a list of replications for each part."""
    plan = {part: [Task(part, None, ("a", 200, r)) for r in range(len(draws))] for part, draws in parts.items()}
    for part, draws in parts.items():
        for task, draw in zip(plan[part], draws, strict=True):
            Cache(folder).save(task, draw)
    return Results(plan, Cache(folder))


def test_undefined_values_are_scored_as_the_direct_estimate(tmp_path):
    extrapolated = truth("a")[EXTREME] + 1
    extrapolated[:, :25] = np.nan
    results = stored(tmp_path, {"pse-i": [{"PSE-I": truth("a") + 3}], "pse-e": [{"PSE-E": extrapolated}]})
    np.testing.assert_allclose(results.errors("PSE-E", "a", 200)[0], np.where(EXTREME, 0.75 * 1 + 0.25 * 9, np.nan))


def test_an_oracle_takes_one_setting_a_level_not_one_a_sample(tmp_path):
    grids = [np.repeat([[1.0], [4.0]], len(EXTREME), axis=1), np.repeat([[9.0], [2.0]], len(EXTREME), axis=1)]
    results = stored(tmp_path, {"competitors": [{"KSE-I grid": grid} for grid in grids]})
    assert results.errors("KSE-I oracle", "a", 200)[:, 0].tolist() == [4.0, 2.0]


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    studies = np.random.default_rng(0).exponential(size=(400, 1000))
    assert scores.standard_error(studies).mean() == pytest.approx(studies.mean(axis=0).std(), rel=0.1)
    assert scores.median_error(studies).mean() == pytest.approx(np.median(studies, axis=0).std(), rel=0.1)


def test_a_ratio_keeps_its_pairs():
    errors = np.random.default_rng(0).exponential(size=100)
    assert scores.mise_ratio(0.9 * errors, errors) == pytest.approx((0.9, 0.9, 0.9))
    _, low, high = scores.mise_ratio(0.9 * errors, errors, paired=False)
    assert low < 0.8 and high > 1


@pytest.mark.parametrize(
    ("factors", "verdict"),
    [((0.5, 0.5), "**holds** (2/2)"), ((0.5, 2), "**partly** (1/2)"), ((1, 2), "**does not** (0/2)")],
)
def test_verdicts_follow_the_comparisons(factors, verdict):
    errors = np.random.default_rng(0).exponential(size=50)
    assert claims.smaller("", "", [(factor * errors, errors) for factor in factors], "").verdict == verdict


def test_only_the_generated_part_of_the_readme_is_replaced():
    page = f"before\n{report.START}\nold\n{report.END}\nafter"
    assert report.spliced(page, "new\n") == f"before\n{report.START}\n\nnew\n\n{report.END}\nafter"
    with pytest.raises(ValueError, match="lacks the lines"):
        report.spliced("before", "new")
