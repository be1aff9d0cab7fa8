from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.collections import PathCollection

import pm_bvecm as bv
from map_em.calibrated.null import p_value
from pm_bvecm.plots.common import shortened

NAMES = ["$x^$", "_hidden", r"$\nope{$", "a\x1b[31m", "e", "f"]


def test_rank_plots_show_the_fit():
    fit = bv.fit(bv.simulate("paper", n_series=12, rank=2).data, method="algorithm2", n_runs=7)
    ax = pyplot.subplots()[1]
    assert bv.plots.rank_path(fit, ax=ax) is ax and len(ax.lines) == 8
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.idata.rank_path["count"])
    assert sum(bar.get_height() for bar in bv.plots.rank_histogram(fit).patches) == 7
    with pytest.raises(bv.InputError, match="calibrated"):
        bv.plots.scores(fit)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def marks(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def edges(band):
    """Return the lower and the upper edge of a filled band."""
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return np.array([corners.min(), corners.max()])


def quantiles(draws, *levels):
    return draws.quantile(levels, ["chain", "draw"]).to_numpy()


def test_a_broken_spread_does_not_widen_its_own_band(fit, pairs):
    np.testing.assert_array_equal(bv.plots.spreads(fit)[1].lines[-1].get_ydata(), fit.spreads["r2"])
    early = bv.fit(pairs.data[:200])
    later = early.apply(pairs.data[200:] * np.arange(2, 8))
    ax, spread = bv.plots.spreads(later, most=1)[0], early.spreads["r1"]
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), later.spreads["r1"])
    expected = spread.mean() + np.array([-2, 2]) * spread.std()
    np.testing.assert_allclose(edges(ax.collections[0])[:, -1], expected)
    assert "1 of 2 relations" in ax.get_xlabel() and legend(ax) == ["last row fitted"]


@pytest.mark.parametrize(
    ("rank", "expected"),
    [
        (None, {"accepted": [0, 1], "not accepted": [2]}),
        (1, {"accepted": [0], "passes, but beyond the rank": [1]}),
        (3, {"accepted": [0, 1], "forced by the fixed rank": [2], "not accepted": [3]}),
    ],
)
def test_scores_and_ties_tell_found_relations_from_forced_ones(pairs, rank, expected):
    fit = bv.fit(pairs.data, rank=rank)
    ax = bv.plots.scores(fit)
    assert {name: list(xy[:, 1]) for name, xy in marks(ax).items()} == expected
    assert ax.get_yticklabels()[0].get_text() == f"r1: {fit.relations['equation']['r1']}"
    assert ("imposed, and not shown to revert" in legend(bv.plots.ties(fit))) == (rank == 3)


def test_ties_and_the_summary_doubt_the_same_forced_relations():
    doubted = set()
    for seed in range(12):
        data = bv.simulate(n_series=3, rank=1, n_obs=60, random_seed=seed).data
        fit = bv.fit(data, rank=1)
        weak = bool(fit.relations["p_value"].iloc[0] > 0.05)
        assert ("do not show" in fit.summary()) == weak
        assert ("imposed, and not shown to revert" in legend(bv.plots.ties(fit))) == weak
        doubted.add(weak)
    assert doubted == {True, False}


def test_ties_does_not_vouch_for_an_untested_relation(pairs):
    fit = bv.fit(pairs.data, rank=1, sparse=False)
    assert "imposed, and not shown to revert" in legend(bv.plots.ties(fit))


def test_the_axis_of_scores_reads_as_p_values(fit):
    ax, evidence = bv.plots.scores(fit, most=2), fit.record.estimate.evidence
    *ticks, last = ax.get_xticklabels()
    for tick in ticks:
        assert p_value(tick.get_position()[0]) == pytest.approx(float(tick.get_text()))
    assert p_value(marks(ax)["not accepted"][0, 0]) == pytest.approx(evidence.step_p_value[2])
    assert evidence.step_p_value[1] < 1e-4 and last.get_text() == "<0.0001"
    assert marks(ax)["accepted"].tolist() == [[last.get_position()[0], 1]]
    noise = np.nanquantile(evidence.step_null[2], [0.05, 0.95])
    np.testing.assert_allclose(ax.patches[-1].get_bbox().intervalx, noise)
    assert "last 2 of 3" in ax.get_title()


def test_ties_join_the_series_of_each_relation():
    data = bv.simulate(n_series=40, rank=10, n_obs=300).data
    given = [[f"y{n}", f"y{n + 1}"] for n in (1, 2, *range(5, 25, 2))]
    for fit in (bv.fit(data, beta=given), bv.fit(bv.example("pairs"))):
        ax = bv.plots.ties(fit)
        places = {text.get_text(): text.get_position() for text in ax.texts}
        names = [name for name in places if name in fit.beta.index]
        assert len(places) == len(ax.texts) and set(names) == set(
            fit.beta.index[fit.beta.any(axis=1)]
        )
        dots = [one for one in ax.collections if isinstance(one, PathCollection)]
        assert len(dots) == fit.rank
        for one in dots:
            xy = one.get_offsets()
            relation = next(r for r in fit.beta if np.allclose(places[r], xy.min(0) - [0, 0.4]))
            read = [  # as a reader would: the nearest name to the left, in the dot's row
                max((n for n in names if places[n][1] == y and places[n][0] < x), key=places.get)
                for x, y in xy
            ]
            assert set(read) == set(fit.beta.index[fit.beta[relation] != 0])
            filled = np.array(read)[(one.get_facecolors() < 1).any(axis=1)]
            assert set(filled) == set(fit.relations["adjusts"][relation])
    assert "(2 of 3 shown)" in bv.plots.ties(fit, most=2).get_title()
    dense = bv.plots.ties(bv.fit(data.iloc[:, :10], rank=1, sparse=False))
    assert "has more series" in legend(dense) and len(dense.texts) == 8 + 1


def test_the_rank_posterior_says_when_it_covers_only_the_search():
    ranks = bv.fit(bv.example("pairs")).rank_posterior()
    ax = bv.plots.rank_posterior(ranks)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], ranks)
    assert "may be higher" in ax.get_title()


def test_monitoring_draws_the_z_scores_and_the_alarm():
    prices = bv.example("pairs")
    result = bv.fit(prices[:400]).monitor(prices[400:].assign(y14=prices["y14"] * 1.1))
    (ax,), (name,) = bv.plots.monitoring(result, most=1), result.alarms.dropna().index
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), result.z[name])
    assert ax.patches[-1].get_x() == dates.date2num(result.alarms[name])
    assert "1 of 3 relations" in ax.get_xlabel()


def test_comparison_says_when_there_are_no_coefficients():
    fit = bv.fit(bv.simulate(n_series=3, rank=0).data)
    intervals, support, ranks, _ = bv.plots.comparison(bv.compare(fit, fit.sample()))
    assert [text.get_text() for text in intervals.texts] == ["none in the slab"]
    assert not intervals.axison and not support.axison and ranks.patches[0].get_height() == 1


def test_comparison(fit, idata):
    result = bv.compare(fit, idata)
    intervals, support, ranks, _ = bv.plots.comparison(result)
    rows, bars = result.coefficients, np.array(intervals.collections[0].get_segments())
    np.testing.assert_array_equal(marks(intervals)["MAP-EM"][:, 0], rows["map"])
    np.testing.assert_array_equal(bars[..., 0], rows[["low", "high"]])
    np.testing.assert_allclose([bar.get_width() for bar in support.patches], rows["inclusion"])
    heights = [bar.get_height() for bar in ranks.patches]
    np.testing.assert_allclose(heights, result.all_ranks().to_numpy().T.ravel())
    assert ranks.get_ylim() == (0, 1)
    intervals.figure.canvas.draw()
    for ax in (intervals, support, ranks):
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


@pytest.mark.parametrize("steps", [1, 6])
def test_fan_chart_opens_from_the_last_row(fit, relations, steps):
    paths = fit.forecast(steps, posterior=relations)
    ax, draws = bv.plots.fan_chart(fit, paths, "y2"), paths.sel(series="y2")
    median = marks(ax)["median"]
    np.testing.assert_array_equal(median[0], marks(ax)["observed"][-1])
    np.testing.assert_allclose(median[1:, 1], quantiles(draws, 0.5)[0])
    np.testing.assert_allclose(edges(ax.collections[1])[:, 1:], quantiles(draws, 0.05, 0.95))
    with pytest.raises(bv.InputError, match="'zz'"):
        bv.plots.fan_chart(fit, paths, "zz")


def test_impulse_responses_alone_and_in_a_grid(fit, relations):
    irf = fit.irf(5, posterior=relations)
    grid = bv.plots.impulse_grid(irf, ["y3", "y1"], ["y2", "y5", "y3"])
    alone, draws = bv.plots.impulse_response(irf, "y1", "y5"), irf.sel(response="y1", shock="y5")
    assert grid.shape == (2, 3) and grid[1, 0].get_ylim() == grid[1, 2].get_ylim()
    assert (grid[1, 0].get_ylabel(), grid[0, 1].get_title()) == ("response of\ny1", "shock in y5")
    for ax in (grid[1, 1], alone):
        np.testing.assert_allclose(marks(ax)["median"][:, 1], quantiles(draws, 0.5)[0])
        bands = {band.get_label(): edges(band) for band in ax.collections}
        np.testing.assert_allclose(bands["50% interval"], quantiles(draws, 0.25, 0.75))
        np.testing.assert_allclose(bands["90% interval"], quantiles(draws, 0.05, 0.95))
    assert legend(alone) == ["median", "50% interval", "90% interval"]
    assert "generalised" in alone.get_xlabel()
    given = pyplot.subplots(1, 2)[1]
    assert bv.plots.impulse_grid(irf, "y1", ["y1", "y2"], ax=given).tolist() == [list(given)]


def test_variance_shares_say_when_they_overlap(fit, relations):
    shares = fit.fevd(5, posterior=relations)
    ax, own = bv.plots.variance_shares(shares, "y2", most=2), shares.sel(response="y2")
    total = own.sel(step=5).sum("shock").mean().item()
    assert f"overlap: 6 shocks sum to {total:.2f} at step 5" in ax.get_title()
    assert "2 of 6" in ax.get_legend().get_title().get_text()
    for name, line in marks(ax).items():
        np.testing.assert_allclose(line[:, 1], quantiles(own.sel(shock=name), 0.5)[0])
    split = bv.plots.variance_shares(fit.fevd(5, kind="orthogonalized", posterior=relations))
    assert "order of the series" in split.get_title()


def test_backtests_are_drawn_on_one_scale(pairs):
    result = bv.backtest(pairs.data, "2020-11-01", screen=False)
    training, test = bv.plots.cumulative_returns(result)
    assert training.get_ylim() == test.get_ylim()
    for name, line in marks(test).items():
        np.testing.assert_allclose(line[:, 1], 100 * (result.test_values[name] - 1))
    training, test = bv.plots.volatilities(result)
    assert training.patches[-1].get_x() == test.patches[-1].get_x()
    ax = bv.plots.top_weights(result.weights)
    names = [label.get_text() for label in ax.get_xticklabels()]
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, 100 * result.weights.iloc[:, 0][names])


def test_backtest_plots_say_when_there_is_no_portfolio(pairs):
    for rank, title in ((0, "no relation found"), (1, "")):
        result = bv.backtest(pairs.data, "2020-11-01", screen=False, rank=rank)
        for plot in (bv.plots.cumulative_returns, bv.plots.volatilities):
            assert plot(result)[1].get_legend().get_title().get_text() == title


def test_power_curve_has_every_method():
    rows = {"p": 10, "r": 2, "T": 300, "speed": [0.05, 0.3]} | {f"m{n}": [n, 99] for n in range(5)}
    ax = bv.plots.power_curve(pd.DataFrame(rows).set_index(["p", "r", "T", "speed"]))[0]
    assert [line[0, 1] for line in marks(ax).values()] == [0, 1, 2, 3, 4]


def test_a_long_sum_is_cut_between_its_terms():
    assert shortened("a - 0.123 b + 45678 c", 20) == "a - 0.123 b + ..."


def test_bad_input_is_named(fit, relations):
    irf = fit.irf(2, posterior=relations)
    wide = irf.isel(shock=[0] * 13).assign_coords(shock=range(13))
    for call, cause in (
        (lambda: bv.plots.impulse_grid(wide), "13 shocks are too many"),
        (lambda: bv.plots.impulse_grid(fit), "irf or fevd"),
        (lambda: bv.plots.fan_chart(fit, irf), "forecast"),
        (lambda: bv.plots.spreads(fit, most=0), "most"),
        (lambda: bv.plots.ties(bv.fit(fit.data, rank=0)), "rank 0"),
    ):
        with pytest.raises(bv.InputError, match=cause):
            call()


@pytest.mark.slow
def test_names_stay_text_in_every_plot(pairs):
    data = pairs.data.set_axis(NAMES, axis=1)
    fit = bv.fit(data)
    posterior = fit.sample_relations(500, 2)
    result = bv.backtest(data, "2020-11-01", screen=False)
    shares = bv.plots.variance_shares(fit.fevd(4, posterior=posterior), NAMES[1], most=6)
    drawn = [
        shares,
        bv.plots.spreads(fit),
        bv.plots.scores(fit),
        bv.plots.ties(bv.fit(data, rank=1, sparse=False)),
        bv.plots.impulse_grid(fit.irf(2, posterior=posterior), NAMES[:3], NAMES[:3]),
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
