"""A sweep's config: its schema, and the cells that it spells out."""

import hashlib
import inspect
import itertools
import json
import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pydantic
from pydantic import BeforeValidator, Field

from .._chains import streams
from .._errors import suggest
from .._files import specs
from .._files.text import check_file, naming, open_text

VERSION = 1
_MOST_CELLS = 10**5
_PIECE_STEPS = 2**31


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, lt=2**62)]
Names = Annotated[
    list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x), Field(min_length=1)
]
Reward = str | float | list[float] | dict[str, float]


class Settings(pydantic.BaseModel):
    """What one cell runs. docs/sweeps.md describes each key."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    model: str
    params: dict[str, pydantic.JsonValue] = {}
    measure: str = "variance_constant"
    reward: Reward | None = None
    second_reward: Reward | None = None
    target: pydantic.JsonValue = None
    independent: bool = False
    p: float | None = None
    threshold: float | None = None
    methods: Names = ["standard"]
    start: pydantic.JsonValue = None
    cycles: Count | None = None
    steps: Count | None = None
    mean_steps: Count | None = None
    max_steps: Count | None = None
    replications: Count = 1000
    piece: Count | None = None
    stderr: bool = False
    seed: int = 0
    published: dict[str, float] = {}

    @pydantic.model_validator(mode="after")
    def _is_complete(self) -> "Settings":
        if [self.cycles, self.steps, self.mean_steps].count(None) != 2:
            raise ValueError("Give exactly one of the keys cycles, steps and mean_steps.")
        if self.measure not in specs.MEASURES:
            raise ValueError(
                f"measure: there is no {self.measure!r}. {suggest(self.measure, specs.MEASURES)}"
            )
        if len(set(self.methods)) < len(self.methods):
            raise ValueError("methods: one is listed twice.")
        for name in self.published.keys() - set(self.methods):
            raise ValueError(
                f"published: {name!r} is not in methods. {suggest(name, self.methods)}"
            )
        self.measures(lambda reward: reward)
        return self

    def measures(self, resolve: Any) -> dict[str, Any]:
        """The measure under each method. `resolve` turns a written reward into a real one."""
        is_hitting = self.measure == "hitting_reward"
        reward = self.reward if self.reward is not None else 1.0 if is_hitting else "state"
        needed = {"hitting_reward": "target", "quantile": "p", "tail_probability": "threshold"}.get(
            self.measure
        )
        for key in ("target", "p", "threshold"):
            if (getattr(self, key) is None) == (key == needed):
                verb = "needs" if key == needed else "does not take"
                raise ValueError(f"The measure {self.measure!r} {verb} the key {key}.")
        arguments = {"reward": resolve(reward)} | (
            {needed: getattr(self, needed)} if needed else {}
        )
        if is_hitting:
            arguments |= {"target": resolve(self.target), "independent": self.independent}
        if self.measure == "cycle_product":
            second = reward if self.second_reward is None else self.second_reward
            arguments = {"u": resolve(reward), "v": resolve(second)}
        kind = specs.MEASURES[self.measure]
        return {name: kind(**arguments, method=specs.method_from(name)) for name in self.methods}


class Cell(NamedTuple):
    settings: Settings
    coordinates: dict[str, Any]  # its value of each key that varies in the sweep

    @property
    def id(self) -> str:
        return _digest(self.settings.model_dump(exclude_defaults=True))

    @property
    def key(self) -> int:
        """Depends only on what shapes the paths, so cells that differ in method share theirs."""
        shaping = {"model", "params", "start", "cycles", "steps", "mean_steps", "seed"}
        return streams.branch(
            _digest(self.settings.model_dump(include=shaping, exclude_defaults=True))
        )

    @property
    def pieces(self) -> list[range]:
        settings = self.settings
        length = settings.steps or settings.mean_steps or 10 * (settings.cycles or 1)
        size = settings.piece or min(
            2**16, max(256, 2 ** (_PIECE_STEPS // length).bit_length() // 2)
        )
        total = settings.replications
        return [range(first, min(first + size, total)) for first in range(0, total, size)]

    def __str__(self) -> str:
        return (
            ", ".join(f"{key} = {value}" for key, value in self.coordinates.items())
            or self.settings.model
        )


class Config(NamedTuple):
    title: str
    document: dict[str, Any]
    cells: list[Cell]
    folder: Path  # relative paths start here

    def sources(self) -> dict[str, str]:
        """A digest of each model file and user module, so that an edit cannot mix results."""
        files: dict[str, list[Path]] = {}
        for settings in (cell.settings for cell in self.cells):
            for text in (settings.model, settings.reward, settings.second_reward, settings.target):
                if not isinstance(text, str) or text in files or text in specs.BUILT_INS:
                    continue
                if text is settings.model and (path := self.folder / text).is_file():
                    beside = path.parent.glob("*") if path.suffix == ".tra" else []
                    stem = path.name.partition(".")[0]
                    is_part = lambda x, stem=stem: (
                        x.name.startswith(stem) and x.suffix.endswith(("lab", "rew", "rewi"))
                    )
                    files[text] = [path, *sorted(filter(is_part, beside))]
                elif specs.names_function(text):
                    module = inspect.getmodule(specs.user_function(text, self.folder))
                    files[text] = (
                        [Path(name)] if (name := getattr(module, "__file__", None)) else []
                    )
        return {
            text: _digest([_file_digest(path) for path in paths]) for text, paths in files.items()
        }


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(value: Any) -> str:
    # 2 and 2.0 are one parameter value.
    text = json.dumps(
        json.loads(json.dumps(value), parse_float=lambda x: _whole(float(x))), sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def shipped() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_config(source: Any, overrides: Mapping[str, Any]) -> Config:
    """Check a whole config: a mapping, a TOML file, or the name of a shipped one."""
    if isinstance(source, Mapping):
        return _config(dict(source), overrides, "sweep", Path.cwd())
    path = Path(source).expanduser()
    if not path.is_file() and path.name == str(source):
        if path.stem not in shipped():
            raise ValueError(
                f"{source!r} is no file and no shipped config. {suggest(path.stem, shipped())}"
            )
        path = shipped()[path.stem]
    check_file(path)
    with naming(path), open_text(path) as text:
        return _config(tomllib.loads(text.read()), overrides, path.stem, path.resolve().parent)


def _flat(table: Any, name: str) -> dict[str, Any]:
    """A table with its model parameters as keys like "params.s"."""
    if not isinstance(table, Mapping) or not isinstance(table.get("params", {}), Mapping):
        raise ValueError(f"{name} and its params must be tables of keys and values.")
    params = {f"params.{key}": value for key, value in table.get("params", {}).items()}
    return {key: value for key, value in table.items() if key != "params"} | params


def _plain(value: Any) -> Any:
    if isinstance(value, range):
        return list(value)
    if not hasattr(value, "tolist"):
        raise ValueError(f"A config holds numbers, text, lists and tables, not {value!r}.")
    return value.tolist()


def _config(
    document: dict[str, Any], overrides: Mapping[str, Any], name: str, folder: Path
) -> Config:
    document, overrides = json.loads(json.dumps([document, dict(overrides)], default=_plain))
    if document.pop("version", VERSION) != VERSION:
        raise ValueError(f"version: this jregen reads configs of version {VERSION}. Upgrade it.")
    title, cases = (
        str(overrides.pop("title", document.pop("title", name))),
        document.pop("cases", [{}]),
    )
    if not isinstance(cases, list) or not cases:
        raise ValueError("cases must be a list of tables, each written under [[cases]].")
    grid, cases = _flat(document.pop("grid", {}), "grid"), [_flat(case, "cases") for case in cases]
    base = _flat(document, "The config")
    for key, value in overrides.items():
        if key.startswith("grid."):
            grid[key.removeprefix("grid.")] = value
            continue
        replaced = {key} | (
            {"cycles", "steps", "mean_steps"} if key in ("cycles", "steps", "mean_steps") else set()
        )
        if key not in ("replications", "piece", "seed", "stderr", "max_steps"):
            replaced.add("published")  # those figures were for another experiment
        for table, gone in itertools.product([base, grid, *cases], replaced):
            table.pop(gone, None)
        base[key] = value
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise ValueError(f"grid.{key} must be a list with at least one value.")
        if any(key in case for case in cases):
            raise ValueError(f"{key} is set both in grid and in cases; keep one.")
    if (count := len(cases) * math.prod(map(len, grid.values()))) > _MOST_CELLS:
        raise ValueError(f"The sweep has {count:,} cells; the limit is {_MOST_CELLS:,}.")
    varying = [
        key
        for key in dict.fromkeys(itertools.chain(*cases, grid))
        if key not in ("published", "methods")
    ]
    cells: dict[str, Cell] = {}
    for case, point in itertools.product(cases, itertools.product(*grid.values())):
        values = base | case | dict(zip(grid, point, strict=True))
        cell = Cell(_settings(values), {key: values.get(key) for key in varying})
        cells.setdefault(cell.id, cell)
    for text, params in {(c.settings.model, tuple(c.settings.params)) for c in cells.values()}:
        specs.check_parameters(specs.model_builder(text, folder), dict.fromkeys(params))
    stored = {"version": VERSION, "title": title, **base, "grid": grid, "cases": cases}
    return Config(title, stored, list(cells.values()), folder)


def _settings(values: dict[str, Any]) -> Settings:
    params = {
        key.removeprefix("params."): x for key, x in values.items() if key.startswith("params.")
    }
    others = {key: x for key, x in values.items() if not key.startswith("params.")}
    try:
        return Settings.model_validate(others | {"params": params})
    except pydantic.ValidationError as error:
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        key = problem["loc"][0] if problem["loc"] else None
        if problem["type"] == "extra_forbidden":
            known = [
                *Settings.model_fields,
                "grid",
                "cases",
                "title",
                *(f"params.{key}" for key in params),
            ]
            raise ValueError(f"There is no key {key!r}. {suggest(key, known)}") from None
        message = problem["msg"].removeprefix("Value error, ")
        if key is not None:
            message = f"{key}: {message}" + (
                "." if problem["type"] == "missing" else f", not {problem['input']!r}."
            )
        raise ValueError(message) from None
