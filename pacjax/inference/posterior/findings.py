"""What a posterior says about the kind of market, in words."""

import numpy as np
from jaxtyping import Array


def describe_findings(structure: dict[str, Array], n_products: int) -> str | None:
    """What draws of `Adaptive`'s structure say, in words, with 90% intervals. None for another prior's."""
    if "strong_links" not in structure or "small_effects" not in structure:
        return None

    def about(name: str, form: str) -> str:
        low, middle, high = np.quantile(np.asarray(structure[name], float), [0.05, 0.5, 0.95])
        return f"{middle:{form}} ({low:{form}} to {high:{form}})"

    found = (
        f"About {about('strong_links', ',.0f')} of the {n_products * (n_products - 1):,} cross effects are strong "
        f"links. The others vary by about {about('small_effects', '.1%')} of an own-price slope."
    )
    if "explained_by_features" in structure:
        found += f" Features explain about {about('explained_by_features', '.0%')} of how cross effects differ."
    return found
