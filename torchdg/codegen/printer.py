"""A kernel's statements as C. Each target's header gives the types and the macros their meaning."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import cast

import torch

from torchdg.codegen.formulas import COMPARISON_SIGNS, LIBRARY_FUNCTIONS, OPERATOR_SIGNS
from torchdg.codegen.graph import Node
from torchdg.codegen.program import Access, Kernel, Line, Listing, Store, Table
from torchdg.codegen.scheduling import Statement, statements_of

_TYPES = {torch.float64: "f64", torch.float32: "f32", torch.bool: "mask"}
_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in OPERATOR_SIGNS.items()},
    **{op: f"CONVERT({{0}} {sign} {{1}}, mask)" for op, sign in COMPARISON_SIGNS.items()},
    **{op: f"{op}_{{type}}({{all}})" for op in ("sqrt", "exp", "log", "tanh", "pow")},
    **{op: f"BY_LANE({{type}}, LIBRARY({op})({{lanes}}))" for op in LIBRARY_FUNCTIONS},
    **{op: f"{op.upper()}({{type}}, {{all}})" for op in ("abs", "maximum", "minimum")},
    "neg": "-{0}",
    "not": "NOT({0})",
    "where": "SELECT({type}, {all})",
    "cast": "CONVERT({0}, {type})",
    "count_below": "BY_LANE(f64, search(tables, {table}, {lanes}, 0))",
    "count_up_to": "BY_LANE(f64, search(tables, {table}, {lanes}, 1))",
    "look_up": "BY_LANE(f64, look_up(tables, {table}, {lanes}))",
}


def listing_of(kernel: Kernel) -> Listing:
    """The kernel keeps it."""
    if kernel.listing is None:
        statements, tables = statements_of(kernel), dict[Table, int]()
        operations = [node for node in statements if isinstance(node, Node) and node.args]
        # A number that is only held in float32 adds no round-off.
        dtypes = {torch.float64, *(node.dtype for node in operations if node.op not in ("cast", "neg", "where"))}
        precision = max(torch.finfo(dtype).eps for dtype in dtypes - {torch.bool})
        kernel.listing = Listing(list(_lines(kernel, statements, tables)), list(tables), len(operations), precision)
    return kernel.listing


def lines_of(kernel: Kernel, tables: dict[Table, int]) -> Sequence[Line]:
    """`tables` numbers the tables of several kernels, and gains those that are new."""
    lines, own, *_ = listing_of(kernel)
    numbers = [tables.setdefault(table, len(tables)) for table in own]
    return [(text.format(*numbers), varies, access) for text, varies, access in lines] if own else lines


def accesses_of(kernel: Kernel) -> set[Access]:
    return {access for _, _, access in listing_of(kernel).lines if access}


def _lines(kernel: Kernel, statements: Iterable[Statement], tables: dict[Table, int]) -> Iterator[Line]:
    names: dict[Node, str] = {}
    varying: set[Node] = set()
    for statement in statements:
        if isinstance(statement, Store):
            place = Access(_TYPES[statement.value.dtype], statement.slot, statement.entry)
            macro = "ADD_TO" if kernel.accumulates else "STORE"
            yield f"{macro}({place}, {names[statement.value]});", True, place
            continue
        node, kind, access = statement, _TYPES[statement.dtype], None
        if node.value is not None:
            names[node] = _constant(node.value, node.dtype)
            continue
        if node.op == "load":
            access = Access(kind, *cast(tuple[int, int], node.detail))
            expression, varies = f"LOAD({access})", access.slot not in kernel.uniform
        else:
            expression, varies = _expression(node, names, tables), not varying.isdisjoint(node.args)
        names[node] = f"t{len(names)}"
        if varies:
            varying.add(node)
        yield f"{kind} {names[node]} = {expression};", varies, access


@cache
def source_files(*names: str) -> str:
    """The text of some of this package's C."""
    return "".join((Path(__file__).parent / name).read_text(encoding="utf-8") for name in names)


def _expression(node: Node, names: dict[Node, str], tables: dict[Table, int]) -> str:
    args = [names[arg] for arg in node.args]
    table = f"{{{tables.setdefault(node.detail, len(tables))}}}" if isinstance(node.detail, Table) else None
    lanes = ", ".join(f"LANE({arg})" for arg in args)
    return _EXPRESSIONS[node.op].format(*args, type=_TYPES[node.dtype], all=", ".join(args), lanes=lanes, table=table)


def _constant(value: float, dtype: torch.dtype) -> str:
    if dtype == torch.bool:
        return f"ALL(mask, {-int(value)})"
    number = "NOT_A_NUMBER" if math.isnan(value) else repr(value).replace("inf", "INFINITE")
    return f"ALL(f64, {number})" if dtype == torch.float64 else f"ALL(f32, (float){number})"
