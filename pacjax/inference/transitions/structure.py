"""The first part of a transition: move the prior's latent structure."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pacjax.inference.priors.base import Draw
from pacjax.inference.transitions.moves import AbstractCorrection, Moved, Target


def move_structure(
    keys: PRNGKeyArray, target: Target, correction: AbstractCorrection, draw: Draw, step_fraction: Array
) -> Moved:
    """Resample the structure with the values held, and then move both together. Takes two `keys`.

    The first move is efficient once the data pin the values down, and the second while they say little.
    """
    gaussian = target.gaussian_at(draw)
    # In a policy the setting changes between transitions, and with it any value that the prior fixes.
    draw = draw._replace(values=jnp.where(gaussian.variance > 0, draw.values, gaussian.mean))
    draw = draw._replace(structure=target.prior.resample_structure(keys[0], draw, target.setting))
    return correction.apply(keys[1], target.prior.move_jointly, target, draw, step_fraction)
