import re

import pytest

import pm_bvecm as bv
from pm_bvecm.cli.report import write_report


def sections_of(result, folder):
    write_report(result, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    return dict(re.findall(r"<h2>(.*?)</h2>(.*?)</section>", page, re.DOTALL))


def test_the_intervals_are_the_fits_and_everything_has_a_caption(fit, tmp_path):
    sections = sections_of(fit, tmp_path)
    assert len(sections) == 11 and all('class="note"' in text for text in sections.values())
    rows = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', sections["Weights and loadings"])
    assert len(rows) == (fit.beta != 0).sum().sum()
    relation = None
    for label, row in rows:
        relation = label or relation
        name, *cells = re.findall("<td>(.*?)</td>", row)
        for (value, interval), values, errors in (
            (cells[:2], fit.beta, fit.stderr_beta),
            (cells[2:], fit.alpha, fit.stderr_alpha),
        ):
            centre, error = values[relation][name], errors[relation][name]
            assert float(value) == pytest.approx(centre, rel=1e-3)
            if error:
                ends = [centre - 1.645 * error, centre + 1.645 * error]
                assert [*map(float, interval.split(" to "))] == pytest.approx(ends, abs=error / 15)
            else:
                assert interval == "fixed"


@pytest.mark.parametrize(
    ("settings", "title"),
    [
        ({"rank": 0}, "Evidence"),
        ({"method": "algorithm2", "n_runs": 3, "rank": 2}, "Ranks of the runs"),
        ({"beta": [{"y1": 1, "y2": -1}, ["y3", "y4"]]}, "Which series are tied"),
    ],
)
def test_other_kinds_of_fit(pairs, tmp_path, settings, title):
    assert "<img" in sections_of(bv.fit(pairs.data, **settings), tmp_path)[title]
