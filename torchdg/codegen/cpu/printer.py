"""A kernel as a C function, in the terms of vectors.h."""

import math
from typing import cast

import torch

from torchdg.codegen.formulas import COMPARISON_SIGNS, LIBRARY_FUNCTIONS, OPERATOR_SIGNS
from torchdg.codegen.graph import Node
from torchdg.codegen.program import Kernel, Store, Table
from torchdg.codegen.scheduling import statements_of

_TYPES = {torch.float64: "f64", torch.float32: "f32", torch.bool: "mask"}
_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in OPERATOR_SIGNS.items()},
    **{op: f"CONVERT({{0}} {sign} {{1}}, mask)" for op, sign in COMPARISON_SIGNS.items()},
    **{op: f"{op}_{{type}}({{all}})" for op in ("sqrt", "exp", "log", "pow")},
    **{op: f"BY_LANE({{type}}, __builtin_{op}({{lanes}}))" for op in LIBRARY_FUNCTIONS},
    **{op: f"{op.upper()}({{type}}, {{all}})" for op in ("abs", "maximum", "minimum")},
    "neg": "-{0}",
    "not": "~{0}",
    "where": "SELECT({type}, {all})",
    "cast": "CONVERT({0}, {type})",
    "count_below": "BY_LANE(f64, search(tables, {table}, {lanes}, 0))",
    "count_up_to": "BY_LANE(f64, search(tables, {table}, {lanes}, 1))",
    "look_up": "BY_LANE(f64, look_up(tables, {table}, {lanes}))",
}

SIGNATURE = "(char *const *starts, const i64 *steps, i64 count, i64 lanes, const double *tables)"


def function_body(kernel: Kernel, tables: dict[Table, int], *, prefetch: bool) -> str:
    """A loop over one or more places in a row. `tables` numbers the tables, and gains those that are new."""
    names: dict[Node, str] = {}
    varying: set[Node] = set()
    slots: set[int] = set()
    before_loop: list[str] = []
    in_loop: list[str] = []
    for statement in statements_of(kernel):
        if isinstance(statement, Store):
            slots.add(statement.slot)
            in_loop += [_prefetch(statement.slot, statement.entry, statement.value.dtype)] * prefetch
            in_loop.append(_store(statement, names[statement.value], kernel.accumulates))
            continue
        node, kind = statement, _TYPES[statement.dtype]
        if node.value is not None:
            names[node] = _constant(node.value, node.dtype)
            continue
        if node.op == "load":
            slot, entry = cast(tuple[int, int], node.detail)
            slots.add(slot)
            expression, varies = f"(({kind} *)p{slot})[{entry}]", slot not in kernel.uniform
            in_loop += [_prefetch(slot, entry, node.dtype)] * (prefetch and varies)
        else:
            expression, varies = _expression(node, names, tables), not varying.isdisjoint(node.args)
        names[node] = f"t{len(names)}"
        (in_loop if varies else before_loop).append(f"{kind} {names[node]} = {expression};")
        if varies:
            varying.add(node)
    pointers = [f"char *p{slot} = starts[{slot}]; i64 step{slot} = steps[{slot}];" for slot in sorted(slots)]
    advance = "".join(f", p{slot} += step{slot}" for slot in sorted(slots - kernel.uniform))
    again = f"}} while (--count{advance}, count);"
    return "\n".join(["{", "mask live = FIRST_LANES(lanes);", *pointers, *before_loop, "do {", *in_loop, again, "}"])


def _expression(node: Node, names: dict[Node, str], tables: dict[Table, int]) -> str:
    args = [names[arg] for arg in node.args]
    table = tables.setdefault(node.detail, len(tables)) if isinstance(node.detail, Table) else None
    lanes = ", ".join(f"{arg}[i]" for arg in args)
    return _EXPRESSIONS[node.op].format(*args, type=_TYPES[node.dtype], all=", ".join(args), lanes=lanes, table=table)


def _prefetch(slot: int, entry: int, dtype: torch.dtype) -> str:
    return f"__builtin_prefetch(({_TYPES[dtype]} *)(p{slot} + step{slot}) + {entry});"


def _store(store: Store, value: str, accumulates: bool) -> str:
    kind = _TYPES[store.value.dtype]
    place = f"(({kind} *)p{store.slot})[{store.entry}]"
    return f"{place} = SELECT({kind}, live, {f'{place} + {value}' if accumulates else value}, {place});"


def _constant(value: float, dtype: torch.dtype) -> str:
    if dtype == torch.bool:
        return f"ALL(mask, {-int(value)})"
    number = repr(value).replace("inf", "__builtin_inf()") if not math.isnan(value) else '__builtin_nan("")'
    return f"ALL(f64, {number})" if dtype == torch.float64 else f"ALL(f32, (float){number})"
