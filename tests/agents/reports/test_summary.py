import pytest

from safe_gym.agents.reports import summary


def results_of(*returns):
    run = {"method": "unshielded", "violations": 0, "corrected_share": 0.0, "void_reasons": []}
    run["evaluation"] = {"violations": 0, "steps": 10}
    return {"settings": {}, "runs": [run | {"return": each} for each in returns]}


def test_the_bootstrap_interval():
    low, high = summary.interval([0.0, 1.0] * 50)
    assert (low, high) == pytest.approx((0.5 - 1.96 * 0.05, 0.5 + 1.96 * 0.05), abs=0.011)


@pytest.mark.parametrize(
    ("returns", "cell", "is_explained"),
    [([1], "1", False), ([1, 2], "1.5", True), ([1, 2, 6], "3 [1, 6]", False)],
)
def test_an_interval_needs_three_seeds(returns, cell, is_explained):
    names, row = summary.table(results := results_of(*returns))
    assert row[names.index("Final return")] == cell
    assert any("no interval" in line for line in summary.caveats(results)) == is_explained
