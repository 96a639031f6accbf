"""Log-linear fits, controls, launches and costs. The fits have 6 products, so that they share their compilations."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, optimize, stats

import pacjax as pj
from benchmarks import calibration, forecasts
from benchmarks.synthetic_sales import simulate_category, simulate_sales, simulate_shop
from pacjax.sales.modelling.drift import Drift, evidence
from pacjax.sales.modelling.forecasts import Asked, PastForecasts
from pacjax.sales.modelling.panel import Panel
from tests.sales.exports import read
from tests.support.command import command
from tests.support.monte_carlo import assert_below, assert_mean

pytestmark = pytest.mark.optimised

SHOP = simulate_shop(0, 6, 104)


def fit_quietly(sales, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged")
        return pj.fit(sales, **options)


def fit(table, demand="log-linear", reading=None, **options):
    return fit_quietly(read(table, **{"controls": ["promotion"]} | (reading or {})), demand=demand, **options)


def backtest(sales):
    """It has a chain of its own, so the fit's may be as short as can be."""
    return fit_quietly(sales, demand="log-linear", prior=pj.priors.L0(), backtest=True, n_transitions=20).backtest


def cautioned(result, phrase):
    return any(phrase in caution for caution in result.cautions)


def design_of(table, form="log-linear"):
    panel = Panel.of(read(table, controls=["promotion"]))
    return PastForecasts(panel, Asked()).design(form, len(panel.prices))


@pytest.mark.parametrize("volume", [300.0, 3.0])
def test_intervals_cover_elasticities_and_expected_units_are_unbiased(volume):
    scores = pd.DataFrame([calibration.shop_scores(seed, n_products=6, volume=volume) for seed in range(20)])
    assert_mean(scores["own effects covered"], 0.9)
    assert_mean(scores["cross effects covered"].dropna(), 0.9)
    assert_mean(scores["absent effects covered"], 0.9)
    assert_mean(scores["expected units covered"], 0.9)
    assert_mean(scores["units over true units"], 1.0)


def test_the_statistics_are_those_of_generalised_least_squares_with_dense_matrices():
    design = design_of(simulate_shop(1, 4, 60, drift=0.1).sales)
    assert design.drift.share
    periods, x = np.arange(60), design.regressed(design.panel.prices)
    level = design.drift.share * design.drift.persistence ** np.abs(periods[:, None] - periods)
    for product in 0, 3:
        seen = design.weights[:, product] > 0
        others = design._others(product, design.panel.prices, design.panel.controls, past=True)[seen, :-1]
        mean, variances = design._prior(product)
        covariance = np.diag(1 / design.weights[seen, product]) + level[np.ix_(seen, seen)]
        covariance += others[:, 1:] * variances[1:] @ others[:, 1:].T
        # A flat intercept leaves the contrasts between periods.
        contrasts = linalg.null_space(np.ones((1, seen.sum())))
        precision = contrasts @ np.linalg.solve(contrasts.T @ covariance @ contrasts, contrasts.T)
        y = design.response[seen, product] - others @ mean
        np.testing.assert_allclose(design.rows.scatter[product], x[seen].T @ precision @ x[seen], atol=1e-8)
        np.testing.assert_allclose(design.rows.cross[product], y @ precision @ x[seen], atol=1e-8)
        np.testing.assert_allclose(design.rows.squares[product], y @ precision @ y, rtol=1e-7)


def test_the_evidence_for_drift_and_the_doubt_about_it_match_dense_gaussians():
    rng, periods = np.random.default_rng(0), np.arange(81)
    y, weights, drift = rng.normal(size=80), rng.uniform(0.5, 2, 80), Drift(0.3 * (1 - 0.9**2), 0.9)
    level, contrasts = 0.3 * 0.9 ** np.abs(periods[:, None] - periods), linalg.null_space(np.ones((1, 80)))

    def dense(covariance):
        covariance, residual = contrasts.T @ covariance @ contrasts, contrasts.T @ y
        scale = residual @ np.linalg.solve(covariance, residual) / 79
        return stats.multivariate_normal(cov=scale * covariance).logpdf(residual)

    one_product = np.zeros((80, 1, 0)), y[:, None], weights[:, None]
    (wandering,), (steady,) = evidence([drift, Drift()], *one_product)
    gain = dense(np.diag(1 / weights) + level[:80, :80]) - dense(np.diag(1 / weights))
    assert wandering - steady == pytest.approx(gain, abs=1e-4)
    posterior = np.linalg.inv(np.linalg.inv(level) + np.diag(1.0 * (periods < 80)))
    assert drift.unknown_share(np.ones(80)) == pytest.approx(posterior[40, 40] + posterior[80, 80], rel=1e-6)


def test_a_stock_out_does_not_move_an_elasticity():
    table = SHOP.sales.copy()
    table.loc[table[table["product"] == "item 1"]["price"].nsmallest(3).index, "units"] = 0
    result, clean = fit(table), fit(SHOP.sales)
    assert cautioned(result, "stock-outs, and count towards mean units but not towards elasticities: item 1 (3)")
    assert (
        abs(result.elasticities.iloc[0, 0] - clean.elasticities.iloc[0, 0]) < 2 * clean.posterior.draws[..., 0, 0].std()
    )


def test_auto_follows_the_shape_of_demand_and_the_default_says_when_it_should_not_be_kept():
    def gains(curved):
        panels = (
            Panel.of(read(simulate_shop(seed, 6, 104, curved=curved).sales, controls=["promotion"]))
            for seed in range(12)
        )
        return np.array([PastForecasts(panel, Asked()).compare(104).gain for panel in panels])

    assert_below(gains(False), 0.0)
    assert_below(-gains(True), 0.0)
    linear, chosen = fit(SHOP.sales, "linear"), fit(SHOP.sales, "auto")
    assert (type(linear.market), type(chosen.market), chosen.demand) == (pj.Market, pj.LogLinearMarket, "log-linear")
    assert cautioned(linear, "--demand log-linear")
    assert not cautioned(chosen, "--demand")


def test_a_linear_fit_recovers_a_launch_and_prices_nothing_that_is_gone():
    errors = []
    for seed in range(8):
        truth = simulate_sales(seed, 6, 104)
        table, names = truth.sales, truth.sales["product"][:6].tolist()
        off = (table["product"] == names[0]) & (table["week"] < 85) | (table["product"] == names[1]) & (
            table["week"] > 70
        )
        result = fit(table[~off], "linear", {"controls": []})
        errors.append(np.diag(result.posterior.mean)[:2] / np.diag(truth.theta)[:2])
    assert_mean(errors, 1.0)
    assert result.next_prices["product"].tolist() == list(result.market.products) == [names[0], *names[2:]]
    expected = result.market.expected_demand(result.next_prices["recommended_price"].to_numpy())
    np.testing.assert_allclose(result.next_prices["expected_units"], expected, rtol=1e-4)


def test_a_cost_column_gives_the_most_profit_and_a_caution_if_it_is_left_unused():
    table = SHOP.sales.assign(cost=0.75 * SHOP.sales.groupby("product")["price"].transform("max"))
    unused, result = fit(table), fit(table, reading={"cost": "cost"})
    assert cautioned(unused, 'To maximise profit, give --cost "cost"')
    market, price = result.market, result.next_prices["recommended_price"].to_numpy()
    elasticities, demand, reference = map(
        np.asarray, (market.elasticities, market.reference_demand, market.reference_price)
    )
    costs, bounds = (
        table.groupby("product")["cost"].last().to_numpy(),
        np.transpose([market.prices.low, market.prices.high]),
    )
    best = optimize.minimize(
        lambda p: (costs - p) @ (demand * np.prod((p / reference) ** elasticities, axis=1)), bounds[:, 1], bounds=bounds
    )
    np.testing.assert_allclose(price, best.x, atol=0.0101)
    np.testing.assert_allclose(result.next_prices["expected_profit"].sum(), -best.fun, rtol=1e-3)
    capped = fit(table, reading={"cost": "cost"}, limits={"item 1": (0, 0.5)})
    assert cautioned(capped, "below the cost for item 1")
    assert cautioned(capped, "outside the range that was fitted for item 1")


@pytest.mark.parametrize("demand", ["linear", "log-linear"])
def test_a_price_that_hardly_moved_or_only_with_its_promotion_is_kept(demand):
    table = SHOP.sales.copy()
    first, second = (table["product"] == name for name in ("item 1", "item 2"))
    table.loc[first, "price"] = 5.0 + 0.01 * (table["week"] % 2)
    table.loc[second, "price"] = 4.0 - table["promotion"]
    for choice in "greedy", "optimistic", "thompson":
        prices = fit(table, demand, choice=choice).next_prices
        assert (prices["limit"] == "slope unknown").tolist() == [True, True, False, False, False, False]
        np.testing.assert_array_equal(prices["recommended_price"][:2], prices["last_price"][:2])


def test_the_backtest_beats_a_straight_line():
    """One history's score is mostly noise, so this takes many."""
    histories = [read(simulate_shop(seed, 6, 40).sales, controls=["promotion"]) for seed in range(20)]
    scores = pd.DataFrame([backtest(sales).mean() for sales in histories])
    assert_below(np.log(scores["pacjax"] / scores["own_price"]), 0.0)
    assert_below(np.log([forecasts.ridge_score(sales, 0.3) for sales in histories] / scores["own_price"]), 0.0)


def test_the_backtest_never_sees_the_future():
    sales = read(simulate_category(0, 6, 40), controls=["promotion"])
    scores, spread = backtest(sales), sales.units[:28].std().to_numpy()

    def squares(shift):
        shifted = dataclasses.replace(sales, units=sales.units + shift * np.outer(np.arange(40) == 39, spread))
        return backtest(shifted)["pacjax"] ** 2

    np.testing.assert_allclose(squares(2) - 2 * squares(1) + scores["pacjax"] ** 2, 2 / 12, rtol=1e-6)


def test_the_command_states_what_it_assumes_and_its_what_if_runs(tmp_path, capsys, stop_optimising):
    table = SHOP.sales.assign(season=np.where(SHOP.sales["week"] % 52 < 13, "winter", "other"))
    table.to_csv(tmp_path / "sales.csv", index=False)
    options = "--out", tmp_path, "--demand", "auto", "--controls", "promotion,season"
    code, output, errors = command(capsys, "fit", tmp_path / "sales.csv", *options)
    assert code == 0
    assert "Columns: period from week; product from product" in errors
    for text in output, (tmp_path / "report.html").read_text(encoding="utf-8"):
        assert "assume promotion at 0; season=winter at 1" in text
    with (tmp_path / "posterior.nc").open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as stored:
        assert (stored.attrs["format"], stored.attrs["demand"]) == (2, "log-linear")
        assert stored["posterior"]["control_effect"].shape[2:] == (6, 2)
        assert stored["what_if"].sizes["period"] == 42
    stop_optimising()
    results = pj.sweep(tmp_path / "what-if.toml", overrides={"policy": ["greedy"], "seeds": 2, "horizon": 5})
    assert np.all(results["status"] == 0)


def test_two_sales_at_the_lowest_price_give_no_absurd_forecast():
    """The likeliest elasticity is infinite."""
    rng, weeks = np.random.default_rng(0), np.repeat(np.arange(14), 6)
    prices = np.round(3 * np.exp(0.12 * rng.normal(size=(14, 6))), 2)
    units = prices.argsort(axis=0).argsort(axis=0) < 2
    columns = {"week": weeks, "product": list("abcdef") * 14, "price": prices.ravel(), "units": 1 * units.ravel()}
    result = fit(pd.DataFrame(columns), reading={"controls": []})
    np.testing.assert_allclose(result.fitted.mean(), result.sales.units.mean(), rtol=0.25)
    assert result.next_prices["expected_units"].max() < 2
