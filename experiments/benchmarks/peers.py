"""The other solvers, on subcritical flow over the bump. Each takes μ = (alpha, beta, h0, Q0) as NumPy rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

GRAVITY = 9.81
Samples = Float[np.ndarray, "sample parameter"]
Averages = Float[np.ndarray, "sample cell"]


def bottom(xp: Any, x: Any, mu: Any) -> Any:
    return mu[1] / 4 * xp.exp(-50 * (mu[0] * (x - 0.5)) ** 2)


def steady_depth(xp: Any, x: Any, mu: Any) -> Any:
    """The subcritical root of Bernoulli's cubic."""
    kinetic = mu[3] ** 2 / (2 * GRAVITY)
    head = mu[2] + kinetic / mu[2] ** 2 + bottom(xp, 0.0, mu) - bottom(xp, x, mu)
    return head / 3 * (1 + 2 * xp.cos(xp.arccos(1 - 13.5 * kinetic / head**3) / 3))


def cell_averages(function: Callable[..., Any], mu: Samples, cells: int) -> Averages:
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x = (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
    return function(np, x, mu.T[..., None, None]) @ weights / 2


def scimba_solver(
    cells: int, degree: int, tableau: str, steps: int, final_time: float, *, prepared: bool
) -> Callable[[Samples], Averages]:
    """ScimBa's public `solve` under jit(vmap), with the Rusanov flux. It gives the cell averages of h.

    Each stage solves with the mass matrix. In an orthonormal basis one matrix-free iteration does that exactly, which
    is faster than its Taylor basis and dense solve. Unless it is `prepared`, it warns that it uses a general assembly.
    """
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    from scimba_jax.linear_approximation.basis.general_bases import AnalyticBasis
    from scimba_jax.linear_approximation.galerkin.dg.flux import LocalLaxFriedrichsFlux
    from scimba_jax.linear_approximation.galerkin.dg.time_discrete_dg_scheme import TimeDiscreteDGscheme
    from scimba_jax.linear_approximation.meshes.mesh import Mesh
    from scimba_jax.linear_approximation.quad.gauss_quad import UnitSquareTensorized
    from scimba_jax.linear_approximation.variables.variables_dg import VariablesDG
    from scimba_jax.mapping.mapping import InvertibleFunction, Mapping
    from scimba_jax.physical_models.classical_weakform import shallow_water_weak_form as water
    from scimba_jax.time_discrete import butcher_tableau

    identity = Mapping([InvertibleFunction(lambda x: x, lambda x: x)])
    mesh = Mesh(dim=1, n_cells=[cells], ref_quad=UnitSquareTensorized(dim=1, order=degree + 2), mapping=identity)

    def legendre_basis(x: Any, cell: Any, mesh: Any) -> Any:
        xi = 2 * (x - mesh.cell_centroid(cell))[0] / mesh.cell_extent(cell)[0]
        rows = [jnp.ones_like(xi), xi]
        for n in range(1, degree):
            rows.append(((2 * n + 1) * xi * rows[n] - n * rows[n - 1]) / (n + 1))
        return jnp.stack([jnp.stack([row * (2 * n + 1) ** 0.5] * 2) for n, row in enumerate(rows[: degree + 1])])

    basis = AnalyticBasis(nb_basis=degree + 1, out_dim=2, mesh=mesh, local_basis=legendre_basis, basis_type="vec")
    flux = LocalLaxFriedrichsFlux(*water.make_shallow_water_flux_fns(GRAVITY))
    method = getattr(butcher_tableau, f"build_{tableau}_tableau")()
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    points = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).reshape(-1, 1)

    def set_up(mu: Any) -> tuple[Any, Any]:
        def steady(x: Any) -> Any:
            return jnp.stack([steady_depth(jnp, x[0], mu), mu[3]])

        form = water.ShallowWaterWeakForm1D(1, GRAVITY, lambda x, mu: bottom(jnp, x[0], mu), (mu,))
        variables = VariablesDG(basis=basis, nb_variables=2)
        options = {"matrix_free": True, "max_iter": 1, "max_iter_linear": 1}
        scheme = TimeDiscreteDGscheme(form, variables, flux, method, final_time / steps, dirichlet=steady, **options)
        return scheme, steady

    def solve(mu: Any) -> Any:
        scheme, steady = set_up(mu)
        scheme.solve(scheme.initialize(steady), 0.0, steps, no_tqdm=True, keep_history=False)
        return scheme.variables.evaluate(jnp.asarray(points))[:, 0].reshape(cells, -1) @ weights / 2

    # Under vmap it uses its fast assembly only on spaces that it has first seen outside any trace.
    if prepared:
        concrete, _ = set_up(jnp.array([1.0, 1.0, 2.5, 3.5]))
        concrete._mass_scheme.prepare()
        concrete._build_spatial_scheme(0.0, concrete.spatial_weak_form_factory, flux).prepare()
    batched = jax.jit(jax.vmap(solve))
    return lambda mu: np.asarray(batched(mu))


def pyclaw_solver(cells: int, final_time: float) -> Callable[[Samples], Averages]:
    """PyClaw's classic f-wave solver, unlimited and at CFL 0.9, one sample after another."""
    from clawpack import pyclaw, riemann

    domain = pyclaw.Domain(pyclaw.Dimension(0.0, 1.0, cells, name="x"))

    def solve(mu: Samples) -> Averages:
        depths, beds = cell_averages(steady_depth, mu, cells), cell_averages(bottom, mu, cells)
        for depth, bed, discharge in zip(depths, beds, mu[:, 3], strict=True):
            solver = pyclaw.ClawSolver1D(riemann.shallow_bathymetry_fwave_1D)
            solver.fwave, solver.limiters, solver.max_steps = True, 0, 10**6
            solver.dt_initial = 0.9 / cells / (discharge / depth + np.sqrt(GRAVITY * depth)).max()
            solver.bc_lower = solver.bc_upper = solver.aux_bc_lower = solver.aux_bc_upper = [pyclaw.BC.extrap]
            state = pyclaw.State(domain, 2, 1)
            state.problem_data.update(grav=GRAVITY, dry_tolerance=1e-3, sea_level=0.0)
            state.q[0], state.q[1], state.aux[0] = depth, discharge, bed
            solver.evolve_to_time(pyclaw.Solution(state, domain), final_time)
            depth[:] = state.q[0]
        return depths

    return solve
