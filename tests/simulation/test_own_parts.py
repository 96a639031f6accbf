"""A user's code in a simulation: what it may hold, when it compiles again, and what it is told when it is wrong."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import pacjax as pj
from pacjax import estimators, policies, rules

KEY = jax.random.key(0)
# A price of p loses (1.5 − p)² in each period.
MARKET = pj.Market([[-1.0]], [3.0])


def regret(policy, market=MARKET):
    return float(pj.simulate(KEY, market, policy, 100, checkpoints=1).regret[0, -1])


class Level(policies.AbstractPolicy):
    setting: object

    def level(self):
        return self.setting

    def init(self, key, seller):
        return ()

    def price(self, key, state):
        return jnp.full(1, self.level())

    def update(self, key, state, price, demand):
        return state


class Settings:
    level = 1.0


@dataclasses.dataclass
class Unhashable:
    levels: np.ndarray


def test_a_python_float_does_not_compile_again(compilations):
    class LevelRule(rules.AbstractRule):
        level: float

        def price(self, key, belief, plan):
            return jnp.full(1, self.level)

    class Steep(pj.AbstractMarket):
        slope: float

        def seller(self):
            return MARKET.seller()

        def expected_demand(self, price):
            return 3 - self.slope * price

        def clairvoyant(self):
            return pj.Optimum(jnp.full(1, 1.5 / self.slope), True)

    def regrets(x):
        return (
            regret(Level(x)),
            regret(policies.Policy(estimators.Ridge(), LevelRule(x))),
            regret(Level(1.5), Steep(2 * x)),
        )

    assert regrets(1.0) == pytest.approx((25, 25, 112.5))
    compilations.clear()
    assert regrets(0.5) == pytest.approx((100, 100, 0))
    assert not compilations


def test_a_run_is_traced_once_though_it_is_checked_first():
    traces = []

    class Counted(Level):
        def level(self):
            traces.append(None)
            return self.setting

    assert regret(Counted(1.0)) == pytest.approx(25)
    assert len(traces) == 1


def test_a_float_that_steers_python_still_works():
    class Branching(Level):
        def level(self):
            return 1.0 if self.setting > 0 else 0.5

    assert [regret(Branching(x)) for x in (1.0, -1.0, 2.0)] == pytest.approx([25, 100, 25])


def test_a_changed_object_is_never_ignored_and_an_unchanged_one_compiles_nothing(compilations):
    class Reading(Level):
        table: dict = eqx.field(static=True)

        def level(self):
            return self.setting[0].level * self.setting[1].levels[0] * self.table["factor"]

    policy = Reading((Settings(), Unhashable(np.ones(1))), {"factor": 1.0})
    assert regret(policy) == pytest.approx(25)
    compilations.clear()
    assert regret(policy) == pytest.approx(25)
    assert not compilations
    policy.setting[0].level = 0.5
    assert regret(policy) == pytest.approx(100)
    policy.setting[1].levels[0] = 4
    assert regret(policy) == pytest.approx(25)
    policy.table["factor"] = 0.75
    assert regret(policy) == pytest.approx(0)


def test_a_changed_object_in_a_rule_is_seen_by_hand_too():
    class Reading(rules.AbstractRule):
        settings: Settings

        def price(self, key, belief, plan):
            return jnp.full(1, self.settings.level)

    policy = policies.Policy(estimators.Ridge(), Reading(Settings()))
    state = policy.init(KEY, MARKET.seller())
    for policy.rule.settings.level in 1.0, 0.5:
        assert policy.price(KEY, state) == policy.rule.settings.level


class Network(policies.AbstractPolicy):
    """Fits demand with a neural network, and solves an equation for its price."""

    def init(self, key, seller):
        network = eqx.nn.Sequential(
            [eqx.nn.MLP(seller.n_products, seller.n_products, 4, 1, key=key), eqx.nn.Dropout(0.0)]
        )
        return network, optax.adam(0.1).init(eqx.filter(network, eqx.is_array)), 0

    def price(self, key, state):
        def gap(price, _):
            return price - 1 - 0.1 * jnp.tanh(state[0](price))

        start = jnp.ones(state[0][0].in_size)
        return optimistix.root_find(gap, optimistix.Newton(1e-8, 1e-8), start, throw=False).value

    def update(self, key, state, price, demand):
        network, moments, count = state
        gradient = eqx.filter_grad(lambda network: jnp.sum((network(price) - demand) ** 2))(network)
        change, moments = optax.adam(0.1).update(gradient, moments)
        return eqx.apply_updates(network, change), moments, count + 1


def test_a_network_and_a_solver_compute_in_a_large_block_what_they_do_by_hand(x64):
    market, policy = pj.Market(-np.eye(20), 2.0), Network()
    options = {"checkpoints": 6, "record_prices": True, "record_demands": True, "keep_state": True, "block_size": 32}
    run = pj.simulate(KEY, market, policy, 6, 32, **options)
    assert "no policy or changing market of your own" in str(run)
    assert run.state[2].tolist() == [6] * 32
    # Seed 5 began with the network that its stream for `init` gives.
    state = policy.init(jax.random.fold_in(jax.random.fold_in(KEY, 5), 2), market.seller())
    ask, tell = eqx.filter_jit(policy.price), eqx.filter_jit(policy.update)
    for price, demand in zip(run.prices[5], run.demands[5], strict=True):
        np.testing.assert_allclose(price, ask(KEY, state), rtol=1e-7)
        state = tell(KEY, state, price, demand)
    np.testing.assert_allclose(run.state[0][0].layers[0].weight[5], state[0][0].layers[0].weight, rtol=1e-7)


def test_a_shop_saves_a_network(tmp_path):
    class Plain(Network):
        def price(self, key, state):
            return 1 + 0.1 * jnp.tanh(state[0](jnp.ones(1)))

    shop = pj.Shop(Plain(), MARKET.seller())
    shop.observe([1.0], [2.0])
    shop.save(tmp_path / "shop")
    assert pj.Shop.load(tmp_path / "shop", Plain()).price() == shop.price() != pj.Shop(Plain(), MARKET.seller()).price()


def test_a_subclass_of_a_preset_gets_plain_keys_and_may_wrap_its_state():
    class Counting(policies.Greedy):
        def init(self, key, seller):
            return super().init(key, seller), 0

        def price(self, key, state):
            return super().price(key, state[0]) * 0.95 ** jax.random.poisson(key, 1.0)

        def update(self, key, state, price, demand):
            return super().update(key, state[0], price, demand), state[1] + 1 + 0 * jax.random.poisson(key, 1.0)

        def estimate(self, state):
            return super().estimate(state[0])

    run = pj.simulate(KEY, MARKET, Counting(), 20, hold=0.3, history=([1.0, 1.2], [2.0, 1.8]), keep_state=True)
    assert run.state[1] == run.state[0].clock.periods == 22


def test_demands_and_realised_revenue_are_recorded():
    market = pj.Market([[-1.0, 0.2], [0.0, -0.8]], [2.0, 1.8], costs=[0.3, 0.1])
    options = {"record_prices": True, "record_demands": True, "hold": 0.2, "checkpoints": 60}
    run = pj.simulate(KEY, market, policies.Dithered(), 60, 3, **options)
    earned = np.sum((np.asarray(run.prices) - [0.3, 0.1]) * np.asarray(run.demands), axis=2)
    np.testing.assert_allclose(run.revenue, np.cumsum(earned, axis=1), rtol=1e-4, atol=1e-4)
    assert run.to_pandas().set_index(["seed", "period"]).loc[(2, 60), "demand_1"] == run.demands[2, -1, 1]


def test_a_market_with_its_own_demand_need_not_tell_its_noise():
    class Counts(pj.AbstractMarket):
        def seller(self):
            return pj.Seller(1, pj.Box(0.0, 2.0))

        def expected_demand(self, price):
            return 100 * MARKET.expected_demand(price)

        def demand(self, key, price):
            return jax.random.poisson(key, self.expected_demand(price))

        def clairvoyant(self):
            return MARKET.clairvoyant()

    assert regret(policies.RidgeOFU(), Counts()) < regret(policies.Fixed(), Counts())


@pytest.mark.parametrize("curved", [False, True])
def test_a_price_set_with_its_own_projection_has_its_best_price_in_it_and_no_certificate(curved):
    class Grid(pj.Box):
        spacing: jax.Array

        def __init__(self, low, high, spacing):
            super().__init__(low, high)
            self.spacing = jnp.asarray(spacing)

        def project(self, price):
            return jnp.round(super().project(price) / self.spacing) * self.spacing

    grid, slopes = Grid(0.5, 2.0, 0.5), np.array([[-2.0, 0.3], [0.0, -1.8]])
    market = pj.LogLinearMarket(slopes, 9, grid, costs=0.6) if curved else pj.Market(slopes, [4.4, 3.9], grid)
    points = np.stack(np.meshgrid(*[[0.5, 1.0, 1.5, 2.0]] * 2), axis=-1).reshape(-1, 2)
    price, certified = market.clairvoyant()
    assert price.tolist() == points[np.argmax(jax.vmap(market.revenue)(points))].tolist()
    assert not certified


def changed(base, **methods):
    return type("Mine", (base,), {"__module__": __name__} | methods)


@pytest.mark.parametrize(
    ("policy", "market", "message"),
    [
        (
            changed(Level, price=lambda *_: jnp.ones(3))(1),
            MARKET,
            r"policy.price returned shape \(3,\). It must be \(1,\)",
        ),
        (changed(Level, price=lambda *_: None)(1), MARKET, "policy.price returned None"),
        (changed(Level, update=lambda *_: None)(1), MARKET, "policy.update gave a state .* Return the whole state"),
        (
            changed(Level, init=lambda *_: {"sold": 0}, update=lambda *given: {"sold": given[-1][0]})(1),
            MARKET,
            r"changed state\['sold'\] from int32\[\] to float32\[\]. Begin it",
        ),
        (
            policies.Policy(estimators.Ridge(), changed(rules.Greedy, price=lambda *_: 1.0)()),
            MARKET,
            r"Mine.price returned shape \(\)",
        ),
        (
            policies.Policy(changed(estimators.Ridge, on_refresh=lambda *_: None)(), rules.Greedy()),
            MARKET,
            "on_refresh gave a state",
        ),
        (
            policies.Policy(
                estimators.Ridge(),
                changed(rules.Greedy, price=lambda _, key, belief, plan: belief.best_price(key, belief.mean.theta))(),
            ),
            MARKET,
            "forecast must be an object such as belief.mean",
        ),
        (
            policies.Greedy(),
            changed(pj.Market, clairvoyant=lambda _: jnp.ones(1))([[-1]], 3),
            r"Optimum\(price, certified\)",
        ),
        (
            policies.Greedy(),
            changed(pj.Market, in_period=lambda *_: None)([[-1]], 3),
            "What Mine.in_period returns must be",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_misused_part_is_named_before_anything_compiles(compilations, policy, market, message):
    with pytest.raises(pj.InputError, match=message):
        pj.simulate(KEY, market, policy, 5)
    assert not compilations
