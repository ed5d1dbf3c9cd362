"""The average over all orders of the w-cycles (Calvin and Nakayama, 1997, formula 8)."""

import jax.numpy as jnp
from jaxtyping import Array

from .._segments.layouts import VV, VW, WV, WW
from .rule import Moments, Rule, ratio


class PairedRule(Rule):
    def total(self, moments: Moments) -> Array:
        n, u, v, uv, neighbours = moments
        h = n[VW]
        ends = u[VW] * v[WV] + v[VW] * u[WV]
        # With one cycle through w, its two ends stay together.
        ends = jnp.where(h > 1, ratio(ends - neighbours, h - 1), ends)
        middles = ratio((u[VW] + u[WV]) * v[WW] + (v[VW] + v[WV]) * u[WW], h)
        shared = 2 * (u[WW] * v[WW] - uv[WW]) / (h + 1)
        return uv[VV] + uv[VW] + uv[WV] + uv[WW] + ends + middles + shared
