"""Regular prices, and the rules on the next ones."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pacjax as pj
from pacjax.pricing.rules.cautious import cautious_weights
from pacjax.sales.modelling.controls import Entered
from pacjax.sales.modelling.regular import RegularPrices
from pacjax.sales.modelling.rules import Rules
from pacjax.sales.modelling.terms import Terms
from pacjax.sales.modelling.till import Till, checked_endings
from tests.sales.shops import COSTS, NAMES, REGULAR, export, fit, read
from tests.support.monte_carlo import assert_below

pytestmark = pytest.mark.optimised

FRAME = export()
SALES = read(FRAME)


def rules_of(planned=None, **given):
    notes, given = [], dict.fromkeys(Terms._fields) | {"choice": "greedy"} | given
    entered = Entered.of("planned", planned, SALES, NAMES)
    return Rules.of(SALES, Terms.of(SALES, given, notes), entered, RegularPrices.of(SALES), notes), notes


def regular_price(prices, deals=None):
    table = pd.DataFrame({"a": prices}, dtype=float)
    controls = {} if deals is None else {"deal": pd.DataFrame({"a": deals}, dtype=float)}
    found = RegularPrices.of(pj.Sales(table, table, table.iloc[-1], 2, (), controls=controls))
    return found.latest[0], found.guessed[0]


@pytest.mark.quick
def test_a_regular_price_is_told_from_a_promotion():
    cuts = [3, 3, 3, 2, 3, 3, 2.2, 2.2] * 4
    deals = [price < 3 for price in cuts]
    assert regular_price(cuts, deals) == (3, False)
    assert regular_price([*cuts, 3.2], [*deals, True]) == (3.2, False)
    # Where promotions are marked, a cut that is not is a new regular price.
    assert regular_price([*cuts, 3, 2.7], [*deals, 0, 0]) == (2.7, False)
    assert regular_price([*cuts, 3, 2]) == (3, True)
    assert regular_price([*cuts, 3, 2, 2, 2]) == (2, False)  # No earlier cut lasted as long.
    assert regular_price(np.repeat([4, 3.5, 3, 2.6, 2.2], 10)[:-9]) == (2.2, False)
    assert regular_price([*cuts, 3, *[2.5] * 13, 2], [*deals, 0, *[1] * 14]) == (2.5, False)
    assert regular_price([*np.random.default_rng(0).uniform(2, 4, 50), 2]) == (2, False)


@pytest.mark.quick
@given(st.floats(0.5, 30), st.sampled_from([["9"], ["49", "99"], [".5", "95"], "0,5", ["999"], [0.99]]))
def test_a_till_finds_the_neighbours_that_a_list_of_its_prices_has(price, endings):
    endings = checked_endings(endings)
    digits = tuple(ending.replace(".", "").ljust(2 * ("." in ending), "0") for ending in endings)
    prices = np.array([cents / 100 for cents in range(-1000, 5000) if f"{cents % 10_000:04}".endswith(digits)])
    till = Till.of(2, endings)
    assert till.at_or_above(price) == prices[prices >= price - 1e-8].min()
    assert till.at_or_below(price) == prices[prices <= price + 1e-8].max()


@pytest.mark.quick
@given(
    st.sampled_from([None, 0, 0.02, 0.1]),
    st.sampled_from([None, 0.1, 0.3]),
    st.sampled_from([None, ["9"], ["99"]]),
    st.floats(0.7, 1.2),
    st.floats(0.01, 0.5),
)
def test_every_rule_is_kept_or_its_conflict_is_named(max_change, min_margin, endings, low, width):
    limits = np.round(np.outer(REGULAR, [low, low + width]), 2)
    options = {"max_change": max_change, "min_margin": min_margin, "endings": endings, "costs": COSTS}
    rules, notes = rules_of(limits=dict(zip(NAMES, limits, strict=True)), **options)
    for index, name in enumerate(NAMES):

        def broken(cents, index=index, name=name):
            price = cents / 100
            return {
                "limits": not limits[index, 0] <= price <= limits[index, 1],
                "margin": min_margin is not None and price - COSTS[name] < min_margin * price - 1e-9,
                "change": max_change is not None and abs(price / REGULAR[index] - 1) > max_change + 1e-9,
                "endings": endings is not None and not str(cents).endswith(endings[0]),
            }

        allowed = [cents / 100 for cents in range(100, 1000) if not any(broken(cents).values())]
        named = " ".join(note for note in notes if name in note.rpartition(" for ")[2].replace(",", "").split())
        assert bool(named) != bool(allowed)
        if allowed:
            assert (rules.low[index], rules.high[index]) == (allowed[0], allowed[-1])
        for price in rules.low[index], rules.high[index]:
            assert price == round(price, 2)
            assert not broken(round(100 * price))["limits"]
            assert all(rule in named for rule, is_broken in broken(round(100 * price)).items() if is_broken)


@pytest.mark.quick
def test_a_regular_price_is_not_advised_down_to_a_promotions():
    assert SALES.last_prices["a"] < 0.9 * REGULAR[0]
    np.testing.assert_array_equal(rules_of()[0].regular, REGULAR)
    assert np.all(rules_of()[0].low > 0.94 * REGULAR)
    assert rules_of(max_change=0.1)[0].low[0] == 3.6


@pytest.mark.quick
def test_fixed_and_promoted_prices_stay_and_a_planned_one_is_charged():
    planned = {"deal": {"b": "yes", "c": 1}, "price": {"c": 1.5}}
    rules, notes = rules_of(planned, fixed="a", endings=["95"], costs=COSTS, min_margin=0.1)
    np.testing.assert_array_equal([rules.low[[0, 2]], rules.high[[0, 2]]], [[3.99, 1.5]] * 2)
    assert list(rules.low_reason[:3]) == ["fixed", "on promotion", "planned price"]
    assert notes == [
        "The planned prices are beyond the least margin for c, and were kept.",
        "The fixed prices are in conflict with the endings for a, and were kept.",
    ]


@pytest.mark.quick
def test_planned_promotions_may_come_in_any_form(tmp_path):
    (tmp_path / "plan.csv").write_text("Product;deal;price\nb;yes;1,99\nc;no;\n")
    forms = [
        tmp_path / "plan.csv",
        {"deal": [0, 1, 0, 0, 0, 0], "price": {"b": 1.99}},
        {"b": {"deal": True, "price": 1.99}},
        pd.DataFrame({"deal": [0, 1], "price": [None, 1.99]}, ["f", "b"]),
    ]
    for form in forms:
        entered = Entered.of("planned", form, SALES, NAMES)
        assert entered.controls["deal"].tolist() == entered.promoted.tolist() == [0, 1, 0, 0, 0, 0]
        np.testing.assert_array_equal(entered.prices, [np.nan, 1.99, *[np.nan] * 4])


@pytest.mark.parametrize("word", ["NA", "n/a", "-", "NULL"])
@pytest.mark.parametrize(("cell", "price"), [("1,99", 1.99), ("", np.nan)])
def test_a_word_for_no_value_in_a_plan_is_as_an_empty_cell(tmp_path, word, cell, price):
    (tmp_path / "plan.csv").write_text(f"Product;deal;price\nb;yes;{cell}\nc;{word};{word}\n")
    entered = Entered.of("planned", tmp_path / "plan.csv", SALES, NAMES)
    assert entered.controls["deal"].tolist() == entered.promoted.tolist() == [0, 1, 0, 0, 0, 0]
    np.testing.assert_array_equal(entered.prices, [np.nan, price, *[np.nan] * 4])


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#N/A", "Err:502"])
def test_a_spreadsheets_error_in_a_plan_or_a_limit_does_not_pass_unseen(tmp_path, error):
    (tmp_path / "plan.csv").write_text(f"product,price\nb,1.99\nc,{error}\n")
    with pytest.raises(pj.InputError, match=f"price is '{error}'"):
        Entered.of("planned", tmp_path / "plan.csv", SALES, NAMES)
    (tmp_path / "limits.csv").write_text(f"product,low,high\nb,NA,9\nc,0.1,{error}\n")
    _, notes = rules_of(limits=tmp_path / "limits.csv")
    assert [note for note in notes if "spreadsheet" in note] == [
        "The high limit of c is a spreadsheet's error, and was taken as none."
    ]


@pytest.mark.quick
def test_a_category_is_entered_by_its_name():
    sales = read(
        FRAME.assign(offer=np.where(FRAME["deal"], np.where(FRAME["week"] % 2, "Half", "third"), "none")), ["offer"]
    )
    entered = Entered.of("planned", {"offer": {"a": "HALF", "b": "none"}}, sales, NAMES)
    assert entered.controls.iloc[:2].to_numpy().tolist() == [[1, 0], [0, 0]]
    with pytest.raises(pj.InputError, match="'halve', which it never was"):
        Entered.of("planned", {"offer": {"a": "halve"}}, sales, NAMES)
    assert Entered.of("controls", {"offer": "bundle"}, sales, NAMES, past=True).controls["offer=bundle"].all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"endings": ["9x"]}, "last digits"),
        ({"min_margin": 0.2}, "needs costs"),
        ({"min_margin": 1, "costs": COSTS}, "below 1"),
        ({"fixed": ["z"]}, "fixed names 'z'"),
        ({"min_chance": 0.9, "choice": "thompson"}, "Leave one of them out"),
        ({"planned": {"deals": 1}}, "no control of these sales.*'deal'"),
        ({"planned": {"deal": [1, 0]}}, "one for each of the 6"),
        ({"planned": {"deal": {"z": 1}}}, "names 'z'"),
        ({"planned": {"deal": {"a": "maybe"}}}, "'maybe' for 'a'"),
        ({"planned": {"price": {"a": 0}}}, "above 0"),
        ({"planned": [1, 0]}, "dictionary by control"),
    ],
)
def test_a_bad_rule_is_refused(given, message):
    with pytest.raises(pj.InputError, match=message):
        rules_of(**given)


def test_the_prices_with_endings_are_the_best_of_all_that_are_allowed():
    limits = {name: (price - 0.75, price + 0.75) for name, price in zip(NAMES, REGULAR, strict=True)}
    result = fit(FRAME, endings=["49", "99"], limits=limits, planned={"deal": 0})
    market, endings = result.market, np.arange(49, 1000, 50) / 100
    prices = np.array(list(itertools.product(*(endings[np.abs(endings - price) <= 0.75] for price in REGULAR))))
    growth = np.exp(np.log(prices / np.asarray(market.reference_price)) @ np.asarray(market.elasticities).T)
    best = prices[np.argmax(((prices - list(COSTS.values())) * growth) @ np.asarray(market.reference_demand))]
    np.testing.assert_array_equal(result.next_prices["recommended_price"], best)
    assert np.any(best != REGULAR)


def test_a_price_changes_only_where_the_draws_say_that_it_is_likely_to_gain():
    def chances(result):
        draws, baseline = np.asarray(result.posterior.draws, float), np.asarray(result.posterior.baseline, float)
        price = result.next_prices["recommended_price"].to_numpy()

        def profit(price):
            return np.exp(baseline + draws @ np.log(price)) @ (price - list(COSTS.values()))

        others = np.where(np.eye(6, dtype=bool), REGULAR, price)
        return np.array([np.mean(profit(price) > profit(other)) for other in others])[price != REGULAR]

    bold, careful = fit(FRAME, max_change=0.1), fit(FRAME, max_change=0.1, min_chance="95%")
    assert chances(bold).min() < 0.95 <= chances(careful).min()
    assert "gain not likely" in careful.next_prices["limit"].tolist()


def test_a_planned_promotion_raises_that_products_expected_units():
    plain, planned = fit(FRAME, fixed=NAMES), fit(FRAME, fixed=NAMES, planned={"deal": {"b": 1}, "price": {"b": 1.99}})
    growth = planned.next_prices["expected_units"] / plain.next_prices["expected_units"]
    assert planned.assumed["deal"].tolist() == [0, 1, 0, 0, 0, 0]
    np.testing.assert_allclose(growth, [1, 1.5 * (1.99 / 2.49) ** -3, 1, 1, 1, 1], rtol=0.1)


@pytest.mark.quick
@pytest.mark.parametrize("size", [0.03, 0.4])
def test_cautious_weights_give_the_mean_under_the_mixture_of_priors(size):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(500, 4)) @ rng.normal(0, 0.1, (4, 4))
    slopes, covariance = size * rng.normal(size=4), errors.T @ errors / 500
    priors = [s**2 * (np.eye(4) + c**2) for s in (0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1) for c in (0, 0.5, 1.5)]
    chances = [stats.multivariate_normal(cov=prior + covariance).pdf(slopes) for prior in priors]
    means = [prior @ np.linalg.solve(prior + covariance, slopes) for prior in priors]
    for convert in np.asarray, jnp.asarray:
        weights = np.asarray(cautious_weights(convert(slopes), convert(errors)))
        np.testing.assert_allclose(slopes + weights @ errors, np.average(means, 0, chances), atol=1e-5)


def test_caution_loses_less_than_greed_where_prices_were_right():
    costs = REGULAR * 2 / 3

    def loss(seed, choice):
        result = fit(export(seed), costs=dict(zip(NAMES, costs, strict=True)), choice=choice, max_change=0.2)
        price = result.next_prices["recommended_price"].to_numpy()
        return 1 - np.sum((price - costs) * (price / REGULAR) ** -3) / np.sum(REGULAR - costs)

    assert_below([2 * loss(seed, "cautious") - loss(seed, "greedy") for seed in range(16)], 0.0)


@pytest.mark.quick
def test_a_column_of_regular_prices_shows_a_change_during_a_promotion_and_a_makers_price_does_not():
    regular = FRAME["price"].mask(FRAME["deal"] == 1, 6.0)
    assert RegularPrices.of(read(FRAME.assign(base_price=regular))).latest[0] == 6.0
    assert RegularPrices.of(read(FRAME.assign(list_price=6.0))).latest[0] == REGULAR[0]


@pytest.mark.quick
@pytest.mark.parametrize(("shift", "decimals"), [(0.0, 2), (0.009, 3), (0.0037, 2)])
def test_mean_prices_give_advice_in_cents(shift, decimals):
    assert read(FRAME.assign(price=(FRAME["price"] + shift).round(4))).decimals == decimals


@pytest.mark.quick
def test_a_price_that_never_moved_goes_to_the_nearest_ending():
    sales = read(FRAME.assign(price=FRAME["price"].mask(FRAME["product"] == "a", 2.0)))
    terms = Terms.of(sales, dict.fromkeys(Terms._fields) | {"choice": "greedy", "endings": "9"}, [])
    rules = Rules.of(sales, terms, Entered.of("planned", None, sales, NAMES), RegularPrices.of(sales), [])
    assert (rules.low[0], rules.high[0]) == (1.99, 1.99)
