"""Typed settings whose errors name the key, the value and what is allowed."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from kalmand_protocols.errors import KalmandError

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(gt=0, lt=1)]


class ConfigError(KalmandError, ValueError):
    """Settings that cannot work."""


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True, defer_build=True)


def parse[O: Options](kind: type[O], values: Mapping[str, Any], where: str = "") -> O:
    """Check `values`, which stand under the dotted key `where`."""
    try:
        return kind.model_validate(dict(values))
    except ValidationError as error:
        raise ConfigError(_explain(kind, values, where, error)) from None


def unknown_name(key: str, name: str, allowed: Iterable[str]) -> ConfigError:
    names = list(allowed)
    return ConfigError(f"{key} = {name!r}: {_suggestion(name, names)}allowed: {', '.join(names)}")


def _suggestion(name: str, names: list[str]) -> str:
    close = difflib.get_close_matches(name.lower(), names, n=1)
    return f"did you mean {close[0]!r}? " if close else ""


def _explain(kind: type[BaseModel], values: Mapping[str, Any], where: str, error: ValidationError) -> str:
    problems = error.errors()
    path = _keys(values, problems[0])
    key = ".".join([*filter(None, [where]), *map(str, path)])
    if problems[0]["type"] == "extra_forbidden":
        names = list(_owner(kind, path[:-1]).model_fields)
        return f"{key}: unknown key; {_suggestion(str(path[-1]), names)}allowed: {', '.join(names) or 'none'}"
    if problems[0]["type"] == "missing":
        return f"{key}: this key is required"
    # A key with several allowed forms fails once for each.
    reasons = [problem["msg"] for problem in problems if _keys(values, problem) == path]
    allowed = ", or ".join(
        dict.fromkeys(reason.removeprefix("Value error, ").removeprefix("Input ") for reason in reasons)
    )
    value = problems[0]["input"]
    return f"{key or 'settings'}: {allowed}" if isinstance(value, dict) else f"{key} = {value!r}: {allowed}"


def _keys(values: Any, problem: Any) -> list[Any]:
    """An error's location without pydantic's names for the branches of a union."""
    path = []
    for part in problem["loc"]:
        if (isinstance(values, Mapping) and part in values) or (isinstance(values, list) and isinstance(part, int)):
            path.append(part)
            values = values[part]
    return [*path, problem["loc"][-1]] if problem["type"] == "missing" else path


def _owner(kind: type[BaseModel], path: list[Any]) -> type[BaseModel]:
    for part in path:
        waiting = [kind.model_fields[part].annotation] if part in kind.model_fields else []
        while waiting:
            annotation = waiting.pop()
            if isinstance(annotation, type) and issubclass(annotation, BaseModel):
                kind = annotation
                break
            waiting += get_args(annotation)
    return kind
