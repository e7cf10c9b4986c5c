"""Generated C against eager torch."""

import os
import signal
import threading

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdg
from experiments.rivers import river
from tests.codegen.schemes import SCHEMES, assert_same_as_eager, solve
from tests.helpers import PAPER, Basin, Transport, admitted, close, f64, rippled
from tests.timestepping.test_failures import Explosive
from torchdg.codegen import building
from torchdg.codegen.cpu import loop, planning
from torchdg.codegen.loops import GeneratedLoops


@pytest.fixture
def arrangements(monkeypatch):
    """Those that were used. Even a small mesh is shared among the threads."""
    used, arrange = [], planning.arrange
    monkeypatch.setattr(loop, "arrange", lambda *sizes: (used.append(arrange(*sizes)), used[-1])[1])
    monkeypatch.setattr(planning, "_VECTORS_WORTH_A_THREAD", 4)
    monkeypatch.setattr(planning, "_UNITS_WORTH_SHARING", 4)
    return used


# Every scheme runs at every width. The quick tests take each scheme at one, in turn.
@pytest.mark.parametrize(
    ("scheme", "vector_bytes"),
    [
        pytest.param(scheme, width, marks=() if (row - column) % 3 == 0 else pytest.mark.slow)
        for row, scheme in enumerate(SCHEMES)
        for column, width in enumerate((16, 32, 64))
    ],
    indirect=["vector_bytes"],
)
@pytest.mark.slow
def test_values_and_gradients_are_eagers_on_many_samples_and_on_one_large_mesh(
    scheme, vector_bytes, threads, arrangements
):
    threads(2)
    assert_same_as_eager(scheme, samples=19, cells=(7, 5))
    assert_same_as_eager(scheme, samples=1, cells=(203, 6))
    assert {used.lanes for used in arrangements} == {vector_bytes // 8}
    assert {(False, 1), (True, 2)} <= {(bool(used.strip), used.team) for used in arrangements}


@pytest.mark.parametrize("scheme", ["ten stages", "gravity", "a hydrograph", "2D"])
@pytest.mark.slow
def test_float32_is_eagers(scheme, vector_bytes):
    for samples, cells in ((19, (7, 5)), (1, (37, 3))):
        assert_same_as_eager(scheme, samples=samples, cells=cells, dtype=torch.float32)


@pytest.mark.slow
def test_a_river_with_a_width_a_rating_and_a_jump_is_eagers():
    tables = {
        "bed": {"x": [0, 8, 14, 20], "z": [0.3, 0.6, 0.1, 0], "width": [4, 3, 3.5, 4]},
        "rating": {"level": [0, 0.5, 1], "discharge": [0, 0.7, 3]},
    }
    riffle = river(tables, outlet={"rating": "rating.csv"}, parameters={"discharge": [0.9, 1.1], "manning": 0.03})
    assert_same_as_eager((riffle, {"degree": 1, "nodes": 3}), samples=3, cells=(7,))


def test_inference_mode_is_eagers():
    with torch.inference_mode():
        assert_same_as_eager("periodic", samples=2, cells=(6,), gradient=False)


@pytest.mark.parametrize("cells", [(1, 1), (1, 3), (3, 1), (2, 2)])
@pytest.mark.slow
def test_a_mesh_of_one_or_two_cells_is_eagers(cells):
    assert_same_as_eager("2D, forced", samples=2, cells=cells, gradient=cells == (2, 2))


@pytest.mark.parametrize(("name", "basis"), [(name, basis) for name in PAPER for basis in admitted(name)])
@pytest.mark.slow
def test_every_problem_and_basis_is_eagers(name, basis):
    problem = torchdg.get_problem(name)
    mu, solvers = problem.parameters.sample(3), [torchdg.Solver(problem, basis=basis, compile=m) for m in ("on", "off")]
    ours, eager = (solver.solve(mu, 0.01, initial=rippled(problem)) for solver in solvers)
    assert ours.path == "C" and torch.equal(ours.steps, eager.steps)
    close(ours.cell_averages(), eager.cell_averages(), 1e-12)


@pytest.mark.slow
def test_one_library_serves_all_sizes_and_settings(vector_bytes, arrangements):
    solve("periodic", "on", samples=1, cells=(5,), gradient=False)
    built = set(building._functions)

    @given(
        cells=st.tuples(st.integers(2, 70)),
        samples=st.integers(1, 40),
        cfl=st.sampled_from([0.05, 0.1, 0.2]),
        shock_threshold=st.sampled_from([0, 1e3]),
    )
    def check(**options):
        assert_same_as_eager("periodic", gradient=False, **options)

    check()
    assert set(building._functions) == built and {bool(used.strip) for used in arrangements} == {False, True}


def test_a_sample_is_the_same_to_the_last_bit_in_any_batch_and_on_any_threads(vector_bytes, threads, arrangements):
    solver = torchdg.Solver(Basin(), cells=256, degree=0, basis="polynomial", nodes=2, compile="on")
    mu = Basin.parameters.sample(16)

    def first(mu, count):
        threads(count)
        return solver.solve(mu, 0.02, initial=lambda at: (at.depth + at.x, 0.0)).evaluate([0.0, 0.4, 1.0])[0]

    alone = first(mu[:1], 1)
    assert all(torch.equal(first(mu[:samples], count), alone) for samples, count in ((1, 3), (2, 2), (16, 2)))
    assert {(bool(used.strip), used.team) for used in arrangements} == {(False, 1), (True, 1), (True, 3)}


@pytest.mark.parametrize(
    ("problem", "mu", "options", "initial", "status"),
    [
        (Explosive(), [[0, 1.0], [0, 10.0]], {}, None, "BLEW_UP"),
        (Transport(), [[0.5], [1.0]], {}, lambda at: (0.7 - at.height).sqrt(), "BLEW_UP"),
        (Basin(), [[0.9], [1e-3]], {}, lambda at: (torch.where(at.x < 0.5, 1, at.depth), 0.0), "INADMISSIBLE"),
        (Basin(), [[1.0], [1e14]], {}, None, "STALLED"),
    ],
)
@pytest.mark.slow
def test_a_sample_fails_where_it_does_eagerly_and_spoils_no_other(problem, mu, options, initial, status):
    solvers = (torchdg.Solver(problem, basis="polynomial", compile=mode, **options) for mode in ("on", "off"))
    ours, eager = (solver.solve(mu, 0.25, initial=initial) for solver in solvers)
    assert ours.path == "C" and ours.status.tolist() == eager.status.tolist() == [0, torchdg.Status[status]]
    assert torch.equal(ours.steps, eager.steps)
    close(ours.cell_averages()[0], eager.cell_averages()[0], 1e-12)


@pytest.mark.parametrize("mode", ["on", "off"])
@pytest.mark.slow
def test_a_failed_sample_does_not_spoil_the_gradient_of_a_weight_that_all_share(mode):
    weight = f64(1.0).requires_grad_()
    solver = torchdg.Solver(Explosive(), prior=lambda at: 1 + weight * at.x * (1 - at.x), compile=mode)

    def gradient(mu):
        return torch.autograd.grad(solver.solve(mu, 0.25).evaluate([0.43])[0].sum(), weight)[0]

    close(gradient([[0, 1.0], [0, 10.0]]), gradient([[0, 1.0]]), 1e-13)


def test_the_adjoint_of_a_long_run_matches_finite_differences():
    solver = torchdg.Solver(Basin(), cells=9, degree=1, basis="polynomial", cfl=0.1, compile="on")

    def loss(depth):
        solution = solver.solve(depth, 3.0, initial=lambda at: (at.depth + 0.1 * (5 * at.x).sin(), 0.0))
        assert solution.steps > 32_000 / (9 * 4)  # so it has checkpoints
        return solution.evaluate([0.3]).square().sum()

    depth = f64([1.2]).requires_grad_()
    expected = (loss(f64([1.2 + 1e-6])) - loss(f64([1.2 - 1e-6]))) / 2e-6
    assert torch.autograd.grad(loss(depth), depth)[0].item() == pytest.approx(expected.item(), rel=1e-7)


@pytest.mark.parametrize(("samples", "cells"), [(16, 4), (1, 400)])
def test_ctrl_c_ends_a_call_that_would_never_end(samples, cells, vector_bytes, threads, arrangements):
    def forever(constants, state):
        return (state[0] + 1,), constants[0] > 0

    threads(2)
    constants, state = (f64([1.0]),), (torch.zeros(1, cells, samples, dtype=torch.float64),)
    loops = GeneratedLoops([forever], constants, state)
    assert (loops.repeat(forever, constants, state, 5)[0] == 5).all()
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        loops.repeat(forever, constants, state, 10**15)
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_auto_generates_for_an_ensemble_or_a_long_run_or_many_short_ones_but_not_for_a_small_job():
    problem = torchdg.get_problem("advection")

    def path(samples, final_time):
        return torchdg.Solver(problem).solve(problem.parameters.sample(samples), final_time).path

    assert [path(5, 0.1), path(300, 0.1), path(1, 30), path(300, 0)] == ["eager", "C", "C", "eager"]
    solver = torchdg.Solver(problem)
    paths = [solver.solve(problem.parameters.centre(), 2.0).path for _ in range(8)]
    assert (paths[0], paths[-1]) == ("eager", "C")


def test_auto_turns_to_kernels_in_a_run_that_proves_longer_than_it_looked():
    def solve(mode):
        solver = torchdg.Solver(Transport(), edges=[0, 0.001, 1], degree=0, basis="polynomial", cfl=0.1, compile=mode)
        return solver.solve([1.0], 0.1)

    auto, generated = solve("auto"), solve("on")
    assert auto.path == "C" and auto.steps == generated.steps == 1000
    close(auto.cell_averages(), generated.cell_averages(), 1e-13)


@pytest.mark.slow
def test_the_commands_say_which_path_ran(cli):
    small = "gains advection --degrees 0 --bases shifted --device cpu"
    assert "ran on generated C kernels" in cli(small).err
    assert "ran eagerly" in cli(f"{small} --compile off").err
    assert "ran on generated C kernels" in cli("solve advection --out u.csv --compile on --device cpu").err
    assert "ran eagerly" in cli("convergence advection --cells 4 --degrees 0").err
