"""A kernel as a Triton function. Each thread takes one place of one sample."""

import math
from typing import NamedTuple, cast

import torch

from torchdg.codegen.formulas import COMPARISON_SIGNS, LIBRARY_FUNCTIONS, OPERATOR_SIGNS
from torchdg.codegen.graph import Node
from torchdg.codegen.program import Kernel, Store, Table
from torchdg.codegen.scheduling import statements_of

_TYPES = {torch.float64: "tl.float64", torch.float32: "tl.float32", torch.bool: "tl.int1"}
_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in (OPERATOR_SIGNS | COMPARISON_SIGNS).items()},
    **{op: f"libdevice.{op}({{all}})" for op in (*LIBRARY_FUNCTIONS, "pow")},
    **{op: f"tl.{op}({{all}})" for op in ("abs", "sqrt", "exp", "log", "sin", "cos", "erf", "floor", "where")},
    **{op: f"tl.{op}({{all}}, tl.PropagateNan.ALL)" for op in ("maximum", "minimum")},
    "neg": "-{0}",
    "not": "~{0}",
    "cast": "{0}.to({type})",
    "count_below": "search(tables, {table}, {0}, False)",
    "count_up_to": "search(tables, {table}, {0}, True)",
    "look_up": "look_up(tables, {table}, {0})",
}

_START = """
index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
live = index < places * samples
sample, x, y = index % samples, index // samples // height, index // samples % height
""".strip().splitlines()


class Function(NamedTuple):
    """It takes a tensor and its four strides for each of the slots; then the tables, and the sizes of the box."""

    source: str
    slots: list[int]


def triton_function(kernel: Kernel, tables: dict[Table, int]) -> Function:
    """`tables` numbers the tables, and gains those that are new."""
    names: dict[Node, str] = {}
    slots: dict[int, None] = {}
    lines = list(_START)

    def address(slot: int, entry: int) -> str:
        if slot not in slots:
            slots[slot] = None
            lines.append(f"p{slot} = tensor{slot} + x * x{slot} + y * y{slot} + sample * sample{slot}")
        return f"p{slot} + {entry} * entry{slot}"

    for statement in statements_of(kernel):
        if isinstance(statement, Store):
            # Neighbouring places add to the same value.
            write = "tl.atomic_add({}, {}, live, 'relaxed')" if kernel.accumulates else "tl.store({}, {}, live)"
            lines.append(write.format(address(statement.slot, statement.entry), names[statement.value]))
            continue
        node = statement
        if node.op == "load":
            expression = f"tl.load({address(*cast(tuple[int, int], node.detail))}, live, 1.0)"
        else:
            expression = _expression(node, names, tables)
        names[node] = f"t{len(names)}"
        lines.append(f"{names[node]} = {expression}")
    arguments, sizes = [], ["places", "height", "samples"]
    for slot in slots:
        strides = [f"{axis}{slot}" for axis in ("entry", "x", "y", "sample")]
        arguments += [f"tensor{slot}", *(f"{stride}: tl.int64" for stride in strides)]
        sizes += [f"tensor{slot}", *strides]
    # Else Triton would build it again for other sizes and alignments.
    header = [
        f"@triton.jit(do_not_specialize={sizes})",
        f"def kernel({', '.join(arguments)}, tables, places: tl.int64, height, samples, BLOCK: tl.constexpr):",
    ]
    return Function("\n".join([*header, *(f"    {line}" for line in lines), ""]), list(slots))


def _expression(node: Node, names: dict[Node, str], tables: dict[Table, int]) -> str:
    kind = _TYPES[node.dtype]
    if node.value is not None:  # a bare Python float would be float32
        number = repr(node.value) if math.isfinite(node.value) else f"float('{node.value}')"
        return f"tl.full([BLOCK], {int(node.value) if node.dtype == torch.bool else number}, {kind})"
    args = [names[arg] for arg in node.args]
    table = tables.setdefault(node.detail, len(tables)) if isinstance(node.detail, Table) else None
    return _EXPRESSIONS[node.op].format(*args, type=kind, all=", ".join(args), table=table)
