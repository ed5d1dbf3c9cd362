"""The classical estimator (Crane and Iglehart, 1975): the cycles as they came."""

from jaxtyping import Array

from .rule import Moments, Rule


class StandardRule(Rule):
    def total(self, moments: Moments) -> Array:
        return moments.uv.sum()
