"""One of a case's parameters: a number, a range or a distribution."""

from dataclasses import MISSING, fields

import yaml

from torchdg.limits import check_number
from torchdg.problems.distributions import Distribution, LogNormal, Normal, Triangular
from torchdg.readers.document import Document

Spread = tuple[float, float] | Distribution

_KINDS = {"normal": Normal, "lognormal": LogNormal, "triangular": Triangular}


def read_parameter(
    document: Document, node: yaml.Node, name: str, unit: str | None, least: str | None = None
) -> Spread:
    """`least` is `zero` or `above zero`, for one that has such a bound."""
    spread = (
        _distribution(document, node, name, unit)
        if isinstance(node, yaml.MappingNode)
        else document.range(node, name, unit)
    )
    low = spread.range[0] if isinstance(spread, Distribution) else spread[0]
    if least and isinstance(spread, Normal) and (low < 0 or (low == 0 and least != "zero")):
        cut = f"{{normal: {{mean: {spread.mean:g}, sd: {spread.sd:g}, low: {abs(spread.mean) / 10:g}}}}}"
        raise document.error(
            node, f"this normal {name} goes down to {low:.3g}. Make it lognormal, or cut it off, as `{cut}`"
        )
    if least:
        document.checked(node, check_number, name, low, allow_zero=least == "zero")
    return spread


def is_distribution(node: yaml.Node) -> bool:
    return isinstance(node, yaml.MappingNode) and any(str(key.value).lower() in _KINDS for key, _ in node.value)


def _distribution(document: Document, node: yaml.Node, name: str, unit: str | None) -> Spread:
    entries = document.mapping(node, "distribution", (*_KINDS, "uniform"))
    if len(entries) != 1:
        raise document.error(node, f"{name} takes one distribution")
    ((kind, given),) = entries.items()
    if kind == "uniform":
        return document.range(given, name, unit)
    keys = [field.name for field in fields(_KINDS[kind])]
    needed = [field.name for field in fields(_KINDS[kind]) if field.default is MISSING]
    if isinstance(given, yaml.MappingNode):
        nodes = document.mapping(given, "key", keys, required=needed)
    # Programs disagree on what a lognormal's two numbers are, so those must be named.
    elif kind != "lognormal" and isinstance(given, yaml.SequenceNode) and len(given.value) == len(needed):
        nodes = dict(zip(needed, given.value, strict=True))
    else:
        raise document.error(given, f"write this as `{{{kind}: {{{', '.join(f'{key}: NUMBER' for key in needed)}}}}}`")
    numbers = {key: document.number(value, None if key == "sigma" else unit) for key, value in nodes.items()}
    return document.checked(given, _KINDS[kind], **numbers)
