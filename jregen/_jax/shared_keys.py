"""Find the laws that a step draws from more than once with one key."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from jax.extend import core

from . import landmarks
from .jaxprs import Atom, opened


def laws_sharing_a_key(jaxpr: core.Jaxpr) -> frozenset[str]:
    """Two values are taken as one if the same equations made them from the same inputs."""
    numbers: dict[Hashable, int] = {}
    uses: Counter[tuple[str, int]] = Counter()
    number = lambda recipe: numbers.setdefault(recipe, len(numbers))

    def walk(jaxpr: core.Jaxpr, given: Sequence[int]) -> list[int]:
        known = dict(zip(jaxpr.invars, given, strict=False))

        def read(atom: Atom) -> int:
            if isinstance(atom, core.Literal):
                return number(np.asarray(atom.val).tobytes())
            return known.setdefault(atom, number(object()))

        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            inputs = list(map(read, equation.invars))
            if (law := _law(equation)) is not None:
                uses[law, inputs[0]] += 1
            elif name == "jit":
                outputs = walk(opened(params["jaxpr"]), inputs)
                known.update(zip(equation.outvars, outputs, strict=True))
            elif name == "cond":
                before, most = uses.copy(), uses.copy()  # only one branch counts
                for branch in params["branches"]:
                    walk(opened(branch), inputs[1:])
                    most |= uses
                    uses.clear()
                    uses.update(before)
                uses.update(most - before)
            elif name == "scan":
                walk(opened(params["jaxpr"]), inputs[: params.get("num_consts", 0)])
            elif name == "while":
                body = inputs[params["cond_nconsts"] :][: params["body_nconsts"]]
                walk(opened(params["body_jaxpr"]), body)
            else:
                recipe = name, str(params), tuple(inputs)
                known |= {x: number((recipe, i)) for i, x in enumerate(equation.outvars)}
        return list(map(read, jaxpr.outvars))

    walk(jaxpr, [])
    return frozenset(law for (law, _), count in uses.items() if count > 1)


def _law(equation: core.JaxprEqn) -> str | None:
    if equation.primitive.name == "random_gamma":
        return "log_gamma" if equation.params["log_space"] else "gamma"
    name = equation.params["name"] if equation.primitive.name == "jit" else ""
    is_landmark = name.startswith(landmarks.PREFIX)
    return name.removeprefix(landmarks.PREFIX).split("_")[0] if is_landmark else None
