"""Figure 3 of Keskin and Zeevi (2014), Operations Research 62(5): MCILS has regret near 45 at T = 10,000."""

import jax
import numpy as np

import pacjax as pj

THETA, BASELINE = np.array([[-0.5, 0.05], [0.05, -0.3]]), np.array([1.1, 0.7])
FIRST_PRICES = [[0.75, 0.75], [2.0, 2.0], [2.0, 0.75]]
KAPPA, HALF_RANGE = 0.25, 0.625


def regrets(width: float, n_seeds: int) -> np.ndarray:
    """The paper does not give its parameter box. Here it is the truth ± `width` of each entry's size."""
    market = pj.Market(THETA, BASELINE, pj.Box(0.75, 2.0), pj.noise.Gaussian(0.1))
    policy = pj.policies.MCILS(
        spread=KAPPA / HALF_RANGE,
        first_prices=FIRST_PRICES,
        theta_bounds=(THETA - width * np.abs(THETA), THETA + width * np.abs(THETA)),
        baseline_bounds=(BASELINE * (1 - width), BASELINE * (1 + width)),
        penalty=1e-4,
    )
    run = pj.simulate(jax.random.key(0), market, policy, 10_000, n_seeds, known_baseline=False, block_size=256)
    return np.asarray(run.regret[:, -1])


def main() -> None:
    for width in 0.25, 0.5, 0.9:
        final = regrets(width, 2048)
        print(f"Box of ±{width:.0%}: regret {final.mean():.1f} ± {final.std(ddof=1) / np.sqrt(len(final)):.1f}")


if __name__ == "__main__":
    main()
