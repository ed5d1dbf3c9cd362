"""The likelihood-ratio gradient of a steady-state mean (Glynn, 1990). Feature "s" is the score."""

import jax
from jaxtyping import Array

from .._segments.tally import Table
from .estimator import Estimator, centred


class LikelihoodRatio(Estimator):
    def value(self, table: Table, cycles: Array) -> Array:
        def component(table: Table) -> Array:
            return self.rule.process_product(table, centred(table), {"s": 1.0})

        axes = {name: -1 if "s" in name else None for name in table}
        return jax.vmap(component, in_axes=(axes,))(table) / table["a"].sum()
