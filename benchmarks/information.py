"""`ValueOfInformation` on market files, beside its limit: the same rule, told the support or the scale of Θ.

python -m benchmarks.information markets/l0-*.json --horizon 100000 --hold auto
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import pacjax as pj
from benchmarks import regret
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Means


class Oracle(pj.priors.AbstractGaussian):
    """Knows which cross effects are not 0, and their root mean square. On a dense market that is the scale alone."""

    spread: jax.Array

    def cross_effects(self, latent: dict, features: Any) -> tuple[float, jax.Array]:
        return 0.0, self.spread


def oracle_for(market: pj.Market) -> pj.policies.ValueOfInformation:
    """It states the size in the units of the first guess, so it suits markets where that guess is about right."""
    units = np.asarray(Scales.of(market.seller(), Means.empty(market.n_products)).slopes)
    cross = np.where(np.eye(market.n_products, dtype=bool), 0.0, market.theta)
    size = np.sqrt(np.sum(cross**2) / max(np.count_nonzero(cross), 1))
    return pj.policies.ValueOfInformation(Oracle(jax.numpy.asarray((cross != 0) * size / units)))


def main(arguments: Sequence[str] | None = None) -> None:
    options = regret.parser(__doc__).parse_args(arguments)
    regret.report("value-of-information", lambda _: pj.policies.ValueOfInformation(), options)
    regret.report("oracle", oracle_for, options)


if __name__ == "__main__":
    main()
