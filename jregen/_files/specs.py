"""Models, rewards and methods written as text, as in a config or on the command line."""

import ast
import functools
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import models
from .._errors import suggest
from .._verbs import measures, methods
from .._verbs.courses import check_chain
from .load import load

BUILT_INS = [name for name in models.__all__ if name != "failure_biasing"]
MEASURES: dict[str, Any] = {
    "mean": measures.Mean,
    "variance_constant": measures.VarianceConstant,
    "cycle_mean": measures.CycleMean,
    "cycle_product": measures.CycleProduct,
    "hitting_reward": measures.HittingReward,
    "quantile": measures.Quantile,
    "tail_probability": measures.TailProbability,
}
_METHODS: dict[str, Any] = {
    "best": lambda: None,
    "standard": methods.Standard,
    "paired": methods.Paired,
    "permuted": methods.Permuted,
    "semiregenerative": methods.SemiRegenerative,
    "splitting": methods.Splitting,
    "tin": methods.Tin,
    "jackknife": methods.Jackknife,
    "importance_sampling": methods.ImportanceSampling,
}


def literal(text: str) -> Any:
    """A number, tuple, list, true or false where the text is one, and otherwise the text."""
    try:
        return (
            {"true": True, "false": False}[text]
            if text in ("true", "false")
            else ast.literal_eval(text.strip())
        )
    except (ValueError, SyntaxError, TypeError):
        return text.strip()


def items(text: str) -> list[Any]:
    """A comma-separated list."""
    parsed = literal(f"[{text}]")
    return parsed if isinstance(parsed, list) else [literal(item) for item in text.split(",")]


def method_from(text: str) -> Any:
    """Such as "standard", "paired:3", "permuted:1,4" or "tin:permuted"."""
    name, _, argument = text.partition(":")
    name = name.strip().lower().replace("-", "_")
    if name not in _METHODS:
        raise ValueError(f"There is no method {name!r}. {suggest(name, _METHODS)}")
    parse = {"tin": method_from, "permuted": items, "semiregenerative": items}.get(name, literal)
    try:
        return _METHODS[name](*([parse(argument)] if argument else []))
    except TypeError:
        cure = "takes no argument" if argument else f"needs a state, as in '{name}:3'"
        raise ValueError(f"The method {name!r} {cure}.") from None


def names_function(text: Any) -> bool:
    module, _, name = str(text).rpartition(":")
    return (
        isinstance(text, str)
        and name.isidentifier()
        and (module.endswith(".py") or all(map(str.isidentifier, module.split("."))))
    )


def user_function(text: str, folder: Path) -> Callable[..., Any]:
    """`module:function` or `file.py:function`, looked for in `folder`, then the working folder."""
    module_name, _, name = text.rpartition(":")
    places = [str(folder), str(Path.cwd())]
    if module_name.endswith(".py"):
        places, module_name = [str((folder / module_name).parent)], Path(module_name).stem
    sys.path[:0] = places
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
    except Exception as error:
        raise ValueError(f"{text!r} cannot be imported: {type(error).__name__}: {error}.") from None
    finally:
        del sys.path[: len(places)]
    if not callable(getattr(module, name, None)):
        public = [item for item in vars(module) if not item.startswith("_")]
        raise ValueError(f"{module_name} has no function {name!r}. {suggest(name, public)}")
    return getattr(module, name)


def model_builder(text: str, folder: Path) -> Callable[..., Any]:
    """A function of the model's parameters, from a built-in's name, a file or a user's function."""
    if text in BUILT_INS:
        return getattr(models, text)
    if (folder / text).exists():
        return functools.partial(load, folder / text)
    if names_function(text):
        return user_function(text, folder)
    hint = "" if Path(text).suffix else " " + suggest(text, BUILT_INS)
    raise ValueError(f"The model {text!r} is no file, built-in or module:function.{hint}")


def check_parameters(builder: Callable[..., Any], params: dict[str, Any]) -> None:
    signature = inspect.signature(builder)
    if not any(item.kind is item.VAR_KEYWORD for item in signature.parameters.values()):
        for name in params.keys() - signature.parameters.keys():
            raise ValueError(
                f"The model has no parameter {name!r}. {suggest(name, signature.parameters)}"
            )
    try:
        signature.bind(**params)
    except TypeError as error:
        raise ValueError(f"The model's parameters are incomplete: {error}.") from None


def build_model(builder: Callable[..., Any], params: dict[str, Any]) -> Any:
    check_parameters(builder, params)
    chain = builder(**params)
    check_chain(chain)
    return chain


def _itself(state: Any) -> Any:
    if isinstance(state, str | tuple):
        raise ValueError(f"The state {state!r} is no number, so a reward must be named.")
    return state


def reward_from(value: Any, chain: Any, folder: Path) -> Any:
    """A name stays a name, but "state" is the state itself and `module:function` that function."""
    if isinstance(value, dict):
        return {literal(label): amount for label, amount in value.items()}
    if not isinstance(value, str) or (
        chain is not None and (value in chain.rewards or value in chain.labels)
    ):
        return value
    return (
        _itself
        if value == "state"
        else user_function(value, folder)
        if names_function(value)
        else value
    )
