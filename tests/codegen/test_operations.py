import pytest
import torch

from tests.codegen.functions import ALL, KNOTS, assert_like_torch
from tests.helpers import f64
from torchdg.codegen.graph import GenerationError
from torchdg.codegen.loops import GeneratedLoops


def generated(function, x):
    def body(constants, state):
        return (function(state[0]),), constants[0] > 0

    constants, state = (f64([1.0]),), (x[None, None],)
    return GeneratedLoops([body], constants, state).repeat(body, constants, state, 1)[0].flatten()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.slow
def test_each_operation_and_its_gradient_is_torchs(dtype):
    assert_like_torch(ALL, dtype)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (torch.exp, torch.linspace(-700, 700, 100_001, dtype=torch.float64)),
        (torch.log, torch.logspace(-320, 308, 100_001, dtype=torch.float64)),
        (torch.log, torch.linspace(0.5, 2, 100_001, dtype=torch.float64)),
        (torch.tanh, torch.linspace(-25, 25, 100_001, dtype=torch.float64)),
        (torch.tanh, torch.logspace(-300, 0, 100_001, dtype=torch.float64)),
        (torch.exp, torch.linspace(-87, 88, 100_001, dtype=torch.float32)),
        (torch.log, torch.logspace(-44, 38, 100_001, dtype=torch.float32)),
        (torch.log, torch.linspace(0.5, 2, 100_001, dtype=torch.float32)),
    ],
)
def test_exp_log_and_tanh_are_right_to_two_roundings(function, x):
    torch.testing.assert_close(generated(function, x), function(x), rtol=2 * torch.finfo(x.dtype).eps, atol=0)


def test_an_index_past_a_table_gives_nan():
    assert generated(lambda x: KNOTS[x.long()], f64([3, 4, -4, -5, 1e18])).isnan().tolist() == [0, 1, 0, 1, 1]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if x > 0 else -x, "torch.where, not `if`"),
        (lambda x: x / x.max(), "mixes cells and samples"),
        (lambda x: x - x.mean(), "mixes cells and samples"),
        (torch.lgamma, "`torch.lgamma` cannot be traced"),
        (lambda x: x[x > 0], "For a mask, use where"),
        (lambda x: torch.zeros(1, 1, 1).add_(x), "writes into a tensor"),
        (lambda x: torch.from_numpy(x.numpy()), "numpy"),
        (lambda x: (x * 1j).real, "complex"),
    ],
)
def test_what_cannot_be_traced_is_named(function, cause):
    with pytest.raises(GenerationError, match=cause):
        generated(function, f64([1.0, 2.0]))
