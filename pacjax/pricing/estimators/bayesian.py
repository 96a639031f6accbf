"""A Markov chain on the Gibbs posterior, kept warm from period to period."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.errors import InputError
from pacjax.core.numerics import select, when
from pacjax.core.random import fast_key
from pacjax.inference.data.ellipsoid import Ellipsoid, keeps_ridge
from pacjax.inference.data.empirical_bayes import multiples_around
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.models import Evidence
from pacjax.inference.data.regression import WEAK_PENALTY
from pacjax.inference.data.scales import Multiples
from pacjax.inference.diagnostics.health import Health
from pacjax.inference.priors.base import AbstractPrior, checked_prior
from pacjax.inference.samplers.base import AbstractSampler
from pacjax.inference.samplers.gradient import checked_sampler
from pacjax.inference.transitions.chain import Chain, Kernel
from pacjax.inference.transitions.rescaling import checked_rescaling
from pacjax.markets.seller import Seller
from pacjax.pricing import theory
from pacjax.pricing.estimators.base import AbstractEstimator, Effort, Pace

# Half of the first caution is left after so many periods for each product.
_CAUTIOUS_PERIODS = 5.0
# With a known baseline and noise, the prior's scale changes slowly, and learning it costs more than a transition. So it
# is learned anew only when the history has grown by this share.
_REFIT_SHARE = 0.2
# That regresses on all prices, which costs O(N³), and says little until there are N of them. So until then, a network
# of this size learns the scale from the chain's own mean. After that, the share grows in proportion to N.
_MANY_PRODUCTS = 200
# One period says little about a large network. So for the spacing of refreshes, a history counts as at least this many
# periods for each product. Four times as many cost 4% more regret at 300 products.
_LEAST_PERIODS_A_PRODUCT = 2
# The rough cost of one transition on a CPU, in plain steps.
_TRANSITION_COST = 5.0


class BayesianState(NamedTuple):
    ellipsoid: Ellipsoid
    chain: Chain
    draw: Matrix
    mean: Matrix
    # The scale that the prior is stated in, and when it is next learned.
    multiples: Multiples
    next_refit: Int[Array, ""]


class Bayesian(AbstractEstimator):
    """The paper's estimator: the mean of the Gibbs posterior. A draw is the chain's latest.

    Args:
        prior: One of `pacjax.priors`.
        sampler: One of `pacjax.samplers`, or your own. The default is `HMC()`.
        temperature: The C of λ = t / 2C as a multiple of σ², or "printed" for the paper's C₁.
        rescale: Z: "none", "clip" or "sphere" (the paper's).
        norm_bound: K ≥ ‖Θ‖, for a rescaling or the printed temperature.
        refresh: The posterior is refreshed whenever the history has grown by this share, or by this share of 2N
            periods while it is shorter. At 0, every period. Where prices come by the stretch, the wait is rounded to
            whole ones.
        memory: The weight that Θ̂ keeps on earlier refreshes, to average out the chain's noise.
        transitions: Transitions of the chain in each refresh.
        penalty: The ridge in the ellipsoid's V, as in `Ridge`.
        caution: Without a baseline the first prices are chosen blind. So the ridge then begins with this many times
            its strength added, which fades.
        trusts_noise: If false, a noise that the seller was told is raised where the residuals demand it. A radius
            with a theorem, or the printed temperature, makes it true.
    """

    prior: AbstractPrior
    sampler: AbstractSampler
    # None stands for the paper's C₁.
    temperature: Float[Array, ""] | None
    rescale: str = eqx.field(static=True)
    norm_bound: Float[Array, ""] | None
    refresh: Float[Array, ""]
    memory: Float[Array, ""]
    transitions: int = eqx.field(static=True)
    penalty: Float[Array, ""]
    caution: Float[Array, ""]
    trusts_noise: bool = eqx.field(static=True)
    # So many let Θ̂ forget what came before.
    catch_up_refreshes: ClassVar[int] = 60

    def __init__(
        self,
        prior: AbstractPrior,
        sampler: AbstractSampler | None = None,
        *,
        temperature: Number | str = 1.0,
        rescale: str = "none",
        norm_bound: Number | None = None,
        refresh: Number = 0.005,
        memory: Number = 0.75,
        transitions: int = 1,
        penalty: Number = WEAK_PENALTY,
        caution: Number = 3.0,
        trusts_noise: bool = False,
    ) -> None:
        self.prior, self.sampler = checked_prior(prior), checked_sampler(sampler)
        self.norm_bound = None if norm_bound is None else check.positive("norm_bound", norm_bound)
        checked_rescaling(rescale, norm_bound)
        self.rescale = rescale or "none"
        if not isinstance(temperature, str):
            self.temperature = check.positive("temperature", temperature)
        elif check.choice("temperature", temperature, ("printed",)) and norm_bound is None:
            raise InputError("temperature='printed' needs norm_bound, the K in the paper's constant C₁.")
        else:
            self.temperature = None
        self.refresh = check.non_negative("refresh", refresh)
        self.memory = check.require("memory", check.non_negative("memory", memory), lambda x: x < 1, "below 1")
        self.transitions = check.count("transitions", transitions)
        self.penalty = check.positive("penalty", penalty)
        self.caution = check.non_negative("caution", caution)
        self.trusts_noise = check.flag("trusts_noise", trusts_noise) or self.temperature is None

    def for_theorem(self) -> "Bayesian":
        return self if self.trusts_noise else dataclasses.replace(self, trusts_noise=True)

    @property
    def takes_a_model(self) -> bool:
        return self.temperature is not None

    def check_seller(self, seller: Seller) -> None:
        self.prior.check_seller(seller)
        if self.temperature is None:
            _ = seller.known_noise

    @property
    def follows_stretches(self) -> bool:
        """In a cycle over columns the first few would make up for all that is new, and errors would grow."""
        return self.prior.moves_in_slots and self.rescale == "none"

    def pace(self, seller: Seller) -> Pace:
        return Pace(self.refresh, _LEAST_PERIODS_A_PRODUCT * seller.n_products)

    def expected_effort(self, seller: Seller) -> Effort:
        basis, cost = self.prior.n_basis_terms(seller), _TRANSITION_COST * self.transitions
        in_place = 12 + self.prior.working_matrices + 2 * basis
        return Effort(80 + 6 * basis, cost, self.pace(seller), matrices_in_place=in_place)

    @property
    def _kernel(self) -> Kernel:
        return Kernel(self.prior, self.sampler, checked_rescaling(self.rescale, self.norm_bound))

    def _variance(self, state: BayesianState, seller: Seller) -> Vector:
        """The C of λ = t / 2C, for each product."""
        if self.temperature is not None:
            return self.temperature * state.ellipsoid.noise**2
        assert self.norm_bound is not None
        return jnp.full(seller.n_products, theory.c1(seller, self.norm_bound))

    def _penalty(self, evidence: Evidence) -> Float[Array, ""]:
        if not evidence.learns_level:
            return self.penalty
        age = evidence.statistics.weight / (_CAUTIOUS_PERIODS * evidence.seller.n_products)
        return self.penalty * (1 + self.caution / (1 + age))

    def init(self, key: PRNGKeyArray, evidence: Evidence) -> BayesianState:
        ellipsoid = Ellipsoid.empty(evidence, self._penalty(evidence))
        guess = evidence.guess(ellipsoid.noise)
        theta, multiples = jnp.diag(guess.own_slope), Multiples(*(jnp.full(guess.n_products, x) for x in Multiples()))
        return BayesianState(ellipsoid, self._kernel.start(key, guess), theta, theta, multiples, jnp.ones((), int))

    def record(self, state: BayesianState, x: Vector, y: Vector) -> BayesianState:
        return state._replace(ellipsoid=state.ellipsoid.add(x)[0])

    def record_stretch(self, state: BayesianState, xs: Array, ys: Array, count: Array) -> BayesianState:
        return state._replace(ellipsoid=state.ellipsoid.add_rows(xs, ys[:, :0])[0])

    def _rescaled(self, state: BayesianState, evidence: Evidence) -> BayesianState:
        """With the prior's scale and the noise learned anew, if that is due."""
        n_products = evidence.seller.n_products

        def refit(state: BayesianState) -> BayesianState:
            penalty = self._penalty(evidence)
            ellipsoid, _, scales = state.ellipsoid.refit(evidence, penalty, state.mean, trusts_noise=self.trusts_noise)
            next_refit = Pace(_REFIT_SHARE * max(n_products / _MANY_PRODUCTS, 1)).next_refresh(evidence)
            return state._replace(ellipsoid=ellipsoid, multiples=scales.multiples, next_refit=next_refit)

        def from_the_chain(state: BayesianState) -> BayesianState:
            noise = state.ellipsoid.noise
            multiples = multiples_around(evidence.guess(noise), evidence.likelihood(noise**2), state.mean)
            return state._replace(multiples=multiples, next_refit=Pace(_REFIT_SHARE).next_refresh(evidence))

        if not keeps_ridge(evidence):
            return refit(state)
        if n_products >= _MANY_PRODUCTS:
            few_prices = evidence.statistics.observations.value < n_products
            state = when((evidence.periods >= state.next_refit) & few_prices, from_the_chain, state)
        return when(evidence.periods >= state.next_refit, refit, state)

    def on_refresh(self, key: PRNGKeyArray, state: BayesianState, evidence: Evidence) -> BayesianState:
        state = self._rescaled(state, evidence)
        (start_key, step_key), kernel, chain = jax.random.split(fast_key(key)), self._kernel, state.chain
        guess = evidence.guess(state.ellipsoid.noise)
        scales = dataclasses.replace(guess, multiples=state.multiples, pinned=evidence.pinned)
        if evidence.learns_level:
            # Only now is the size of the market known.
            chain = select(chain.health.transitions == 0, kernel.start(start_key, scales), chain)
        likelihood = evidence.likelihood(self._variance(state, evidence.seller))
        chain, estimates = jax.lax.scan(
            lambda chain, key: kernel.step(key, chain, scales, likelihood, adapt=True)[:2],
            chain,
            jax.random.split(step_key, self.transitions),
        )
        weight = jnp.maximum(
            1 - evidence.memory(self.memory), self.transitions / chain.health.transitions.astype(float)
        )
        mean = state.mean + weight * (jnp.mean(estimates, axis=0) - state.mean)
        return state._replace(chain=chain, draw=kernel.theta(chain.draw, scales), mean=mean)

    def mean(self, state: BayesianState) -> Matrix:
        return state.mean

    def draw(self, key: PRNGKeyArray, state: BayesianState, evidence: Evidence) -> Matrix:
        return state.draw

    def ellipsoid(self, state: BayesianState, evidence: Evidence) -> Ellipsoid:
        return state.ellipsoid

    def tempered_noise(self, state: BayesianState, evidence: Evidence) -> Vector:
        return jnp.sqrt(self._variance(state, evidence.seller))

    def distance(
        self, state: BayesianState, evidence: Evidence, error: Matrix, level_error: Vector, radius: Vector
    ) -> Array:
        """The paper's √tr(ΔVΔᵀ) / β, with no ridge in V."""
        squares = evidence.likelihood(state.ellipsoid.noise**2).squares(error) + level_error**2
        return jnp.sqrt(jnp.sum(jnp.maximum(squares, 0.0) / radius**2))

    def sampler_health(self, state: BayesianState) -> Health:
        return state.chain.health
