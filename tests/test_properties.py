import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdg
from tests.helpers import BASES, PAPER, Basin, close, rippled

seeds, degrees, cells = st.integers(0, 2**32), st.integers(0, 3), st.integers(1, 9)
problems = st.sampled_from(PAPER).map(torchdg.get_problem)


@given(problem=problems, basis=st.sampled_from(BASES[:2] + BASES[3:]), degree=degrees, seed=seeds, data=st.data())
@pytest.mark.slow
def test_a_sample_does_not_depend_on_its_batch_or_its_place_in_it(problem, basis, degree, seed, data):
    solver = torchdg.Solver(problem, cells=12, degree=degree, basis=basis)
    mu, rows = problem.parameters.sample(4, seed), data.draw(st.permutations(range(4)))

    def values(mu):
        return solver.solve(mu, problem.final_time / 5, initial=rippled(problem)).evaluate(solver.nodes)

    together = values(mu)
    close(values(mu[rows]), together[rows], 1e-12)
    close(values(mu[rows[0]]), together[rows[:1]], 1e-12)


@given(
    dimension=st.integers(1, 2),
    basis=st.sampled_from(["polynomial", "shifted"]),
    sides=st.sampled_from([torchdg.Wall(), torchdg.Periodic()]),
    limiters=st.sets(st.sampled_from(["shock", "positivity"])),
    flux=st.sampled_from(["rusanov", "hll"]),
    degree=degrees,
    cells=cells,
)
@pytest.mark.slow
def test_mass_is_conserved(dimension, sides, **options):
    def prior(at):
        return 1 + 0.2 * torch.cos(2 * math.pi * at.x), *[0.1 * torch.sin(2 * math.pi * at.x)] * dimension

    def initial(at):
        return at.depth + 0.3 * torch.sin(7 * at.x + (at.y if dimension == 2 else 0)), *[0.2] * dimension

    solver = torchdg.Solver(Basin(dimension=dimension), boundaries=sides, prior=prior, **options)
    solution = solver.solve([[1.0], [1.7]], times=[0, 0.03], initial=initial)
    mass = solution.cell_averages()[:, :, 0].flatten(2).mean(dim=2)
    assert solution.ok.all()
    close(mass[:, 1], mass[:, 0], 1e-14)


@given(
    name=st.sampled_from([name for name in PAPER[:-1] if "compact" not in name]),
    basis=st.sampled_from(BASES[1:]),
    quadrature=st.sampled_from(["lobatto", "legendre"]),
    degree=degrees,
    seed=seeds,
)
@pytest.mark.slow
def test_the_exact_prior_is_preserved(name, seed, **options):
    problem = torchdg.get_problem(name)
    solver = torchdg.Solver(problem, prior="exact", nodes=16, **options)
    close(solver.solve(problem.parameters.sample(2, seed), problem.final_time / 10).error(), 0.0, 1e-12)


def test_chunks_change_nothing():
    problem = torchdg.get_problem("advection")
    mu = problem.parameters.sample(23)
    whole, chunked = (torchdg.Solver(problem, memory=memory).solve(mu).error() for memory in (None, 6e-5))
    assert chunked == pytest.approx(whole, abs=1e-15)
