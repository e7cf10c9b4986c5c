"""What is asked of NVIDIA's driver, and what happens when it fails."""

import gc
import signal
import warnings

import pytest
import torch

import torchdg
from tests.helpers import close, rippled
from torchdg.codegen.cuda import compiler, driver, loop, planning
from torchdg.timestepping import generated

pytestmark = pytest.mark.gpu

ADVECTION = torchdg.get_problem("advection")
MU = ADVECTION.parameters.sample(6)
OUT_OF_MEMORY, UNKNOWN = 2, 999
CALLS = (
    "cuDriverGetVersion cuInit cuDeviceGet cuDevicePrimaryCtxRetain cuCtxPushCurrent cuModuleLoadData "
    "cuModuleGetFunction cuStreamCreate cuStreamBeginCapture cuLaunchKernel cuStreamEndCapture "
    "cuGraphInstantiateWithFlags cuGraphLaunch"
).split()


def solver(device="cuda", compile="on"):
    return torchdg.Solver(ADVECTION, degree=0, basis="polynomial", cells=8, device=device, compile=compile)


def solve(solver, final_time=0.1, mu=MU, **options):
    return solver.solve(mu, final_time, initial=rippled(ADVECTION), **options)


def assert_right(solution):
    close(solution.cell_averages().cpu(), solve(solver("cpu", "off")).cell_averages(), 1e-13)


@pytest.fixture
def stand_in(simulation):
    yield simulation.driver
    for name in CALLS:
        simulation.driver.make_fail(name.encode(), 0)
    simulation.driver.set_version(99000)
    assert simulation.driver.pushed_contexts() == 0


@pytest.fixture
def traffic(simulation):
    from tests.gpu.device import traffic

    return traffic


def test_a_step_is_one_call_and_a_segment_one_read(stand_in, traffic, monkeypatch):
    monkeypatch.setattr(generated, "_MOST_STEPS", 40)
    ours, counts = solver(), []
    solve(ours)
    for segments in (1, 11):
        gc.collect()
        before = [stand_in.count_of_all(), stand_in.count_of(b"cuGraphLaunch"), traffic.reads, traffic.writes]
        solution = solve(ours, 0.4999 * segments)
        after = [stand_in.count_of_all(), stand_in.count_of(b"cuGraphLaunch"), traffic.reads, traffic.writes]
        counts.append(torch.tensor(after) - torch.tensor(before))
        assert solution.steps.max() == 40 * segments
    # Each segment also pushes and pops the context.
    assert (counts[1] - counts[0]).tolist() == [400 + 2 * 10, 400, 10, 0]


def test_an_output_time_adds_no_read_to_its_segments(traffic):
    ours, counts = solver(), []
    for times in ([0.1], [0.1], [0.01 * n for n in range(1, 12)]):
        before = traffic.reads
        solve(ours, None, times=times)
        counts.append(traffic.reads - before)
    assert counts[2] - counts[1] == 10


def test_nothing_is_left_allocated(stand_in):
    def alive():
        gc.collect()
        pairs = ("StreamCreate", "StreamDestroy"), ("StreamEndCapture", "GraphDestroy")
        pairs += (("GraphInstantiateWithFlags", "GraphExecDestroy"),)
        return [stand_in.count_of(f"cu{a}".encode()) - stand_in.count_of(f"cu{b}".encode()) for a, b in pairs]

    before, mu = alive(), MU.clone().requires_grad_()
    solution = solve(solver(), mu=mu)
    assert alive() == before
    solution.cell_averages().sum().backward()
    del solution
    assert alive() == before and mu.grad.any()


def assert_one_warning(cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(solver(), mu=(mu := MU.clone().requires_grad_()))
        solution.cell_averages().sum().backward()
    (warning,) = caught
    assert cause in str(warning.message) and solution.path == "eager" and solution.device.type == "cuda"
    assert_right(solution)
    assert mu.grad.any()


@pytest.mark.parametrize("call", CALLS)
def test_any_failure_of_the_driver_falls_back_with_one_warning(call, stand_in):
    for cached in (driver._primary_context, driver._module, driver._loaded):
        cached.cache_clear()
    stand_in.make_fail(call.encode(), UNKNOWN)
    assert_one_warning(f"failed in {call.removesuffix('WithFlags')}: CUDA_ERROR_UNKNOWN")


def test_a_failure_in_the_middle_of_a_run_loses_no_step(stand_in, monkeypatch):
    monkeypatch.setattr(generated, "_MOST_STEPS", 1)

    def fail_later(fraction):
        stand_in.make_fail(b"cuGraphLaunch", UNKNOWN * (fraction > 0.3))

    with pytest.warns(torchdg.TorchDGWarning, match="cuGraphLaunch"):
        solution = solve(solver(), 1.0, progress=fail_later)
    close(solution.cell_averages().cpu(), solve(solver("cpu"), 1.0).cell_averages(), 1e-13)


def test_a_driver_of_an_older_major_version_is_named_and_one_of_the_same_serves(stand_in):
    major = compiler.version()[0]
    stand_in.set_version(1000 * major)
    assert solve(solver()).path == "CUDA"
    stand_in.set_version(1000 * (major - 1) + 40)
    assert_one_warning(f"the driver supports only CUDA {major - 1}.4")


def test_rocm_falls_back(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert_one_warning("ROCm")


def test_a_gpu_takes_the_nearest_architecture_of_its_own_generation(monkeypatch):
    monkeypatch.setattr(compiler, "architectures", lambda: [75, 80, 86, 90])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 9))
    assert driver.architecture(torch.device("cuda", 0)) == 86
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (10, 0))
    assert_one_warning("sm_100")


def test_an_arena_that_does_not_fit_halves_the_chunk(monkeypatch):
    sizes, make = [], loop._Arena.__init__

    def limited(arena, plan, *rest):
        if plan._samples > 3:
            raise torch.OutOfMemoryError
        sizes.append(plan._samples)
        make(arena, plan, *rest)

    monkeypatch.setattr(loop._Arena, "__init__", limited)
    assert_right(solution := solve(solver()))
    assert solution.path == "CUDA" and set(sizes) == {3}


def test_so_does_an_array_too_large_for_the_kernels_indices(monkeypatch):
    monkeypatch.setattr(planning, "_MOST_NUMBERS", 140)  # the state has 32 words for each clock, and 8 for each sample
    assert_right(solution := solve(solver()))
    assert solution.path == "CUDA"


def test_the_drivers_own_lack_of_memory_counts_as_torchs(stand_in):
    stand_in.make_fail(b"cuGraphInstantiateWithFlags", OUT_OF_MEMORY)
    with pytest.raises(torchdg.InputError, match="one sample does not fit"):
        solve(solver())


def test_ctrl_c_stops_a_run_and_the_next_is_right(stand_in):
    ours, handler = solver(), signal.signal(signal.SIGALRM, signal.default_int_handler)
    before = stand_in.count_of(b"cuGraphLaunch")

    def ring_once(fraction):
        if not fraction:
            signal.setitimer(signal.ITIMER_REAL, 0.2)

    try:
        with pytest.raises(KeyboardInterrupt):
            solve(ours, 1e5, progress=ring_once)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert stand_in.count_of(b"cuGraphLaunch") - before < 8e6
    assert_right(solve(ours))
