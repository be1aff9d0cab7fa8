import numpy as np
import pytest
from matplotlib import pyplot

import pm_bvecm as bv

NAMES = ["$x^$", "_hidden", r"$\nope{$", "a\x1b[31m", "e", "f"]


def test_rank_plots_show_the_fit():
    fit = bv.fit(bv.simulate("paper", n_series=12, rank=2).data, method="algorithm2", n_runs=7)
    ax = pyplot.subplots()[1]
    assert bv.plots.rank_path(fit, ax=ax) is ax and len(ax.lines) == 8
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.idata.rank_path["count"])
    assert sum(bar.get_height() for bar in bv.plots.rank_histogram(fit).patches) == 7
    with pytest.raises(bv.InputError, match="calibrated"):
        bv.plots.scores(fit)


def test_spreads_scores_and_comparison(fit, idata):
    np.testing.assert_array_equal(bv.plots.spreads(fit)[1].lines[-1].get_ydata(), fit.spreads["r2"])
    accepted = bv.plots.scores(fit).collections[2].get_offsets()
    np.testing.assert_array_equal(accepted[:, 1], fit.idata.search["step_score"][:2])
    result = bv.compare(fit, idata)
    marks = bv.plots.comparison(result)[0].lines[0].get_xdata()
    np.testing.assert_array_equal(marks, result.coefficients["map"])


def test_fan_chart_draws_the_median(fit, relations):
    paths = fit.forecast(6, posterior=relations)
    ax = bv.plots.fan_chart(fit, paths, "y2")
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), paths.sel(series="y2").median(["chain", "draw"])
    )
    with pytest.raises(bv.InputError, match="'zz'"):
        bv.plots.fan_chart(fit, paths, "zz")


def test_names_stay_text_in_every_plot(pairs):
    data = pairs.data.set_axis(NAMES, axis=1)
    fit = bv.fit(data)
    posterior = fit.sample_relations(500, 2)
    result = bv.backtest(data, "2020-11-01", screen=False)
    shares = bv.plots.variance_shares(fit.fevd(4, posterior=posterior), NAMES[1], most=6)
    drawn = [
        shares,
        bv.plots.spreads(fit),
        bv.plots.fan_chart(fit, fit.forecast(3, posterior=posterior), NAMES[2]),
        bv.plots.impulse_response(fit.irf(4, posterior=posterior), NAMES[0], NAMES[2]),
        bv.plots.comparison(bv.compare(fit, fit.sample())),
        bv.plots.top_weights(result.weights, index_weights=data.iloc[0]),
        bv.plots.cumulative_returns(result),
        bv.plots.volatilities(result),
    ]
    for axes in drawn:
        np.ravel(axes)[0].figure.canvas.draw()  # mathematics that cannot be parsed would raise
    labels = {text.get_text() for text in shares.get_legend().get_texts()}
    assert len(labels) == 6 and {r"\$x^\$", " _hidden", r"a\x1b[31m"} < labels
