import pytest

import pm_bvecm as bv
from pm_bvecm.inference.hypotheses import relation_in_words
from pm_bvecm.support.sums import weighted_sum


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ({"a": -1, "b": 0, "c": 0.123456}, "- a + 0.1235 c"),
        ({"1M": 1, "6M": -1}, "1M - 6M"),
        ({"GS1": 1, "GS5": -2, "6M": 0.5, "": -1}, "GS1 - 2 * GS5 + 0.5 * 6M - 1"),
        ({"0": 1, "7": -1, "": 3}, "0 - 1 * 7 + 3"),
        ({"a": 0}, "0"),
    ],
)
def test_a_weight_never_runs_into_a_name(terms, text):
    assert weighted_sum(terms.items()) == text


def test_relations_and_hypotheses_among_maturities():
    fit = bv.fit(bv.example("pairs")[["y14", "y6"]].set_axis(["1M", "6M"], axis=1))
    assert fit.relations["equation"].item() == f"1M - {-fit.beta['r1']['6M']:.4g} * 6M"
    assert relation_in_words([{"1M": 1}, {"6M": 1}]) == "1M + b1 * 6M"
