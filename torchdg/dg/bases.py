"""The space of one variable in one cell.

Every enriched space contains the prior, so its coefficients describe the deviation from the prior.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.autograd import is_tracked
from torchdg.dg.assembled import SampledPrior
from torchdg.dg.element import Element
from torchdg.stencil import Dense, Face

_MOST_MODES_BY_HAND = 6  # up to which one call of LAPACK for each cell is the slower; empirical


class Evaluation(Protocol):
    """Legendre modes to values at some points."""

    def __matmul__(self, modes: Dense) -> Dense: ...


class Load(NamedTuple):
    """The terms of one variable's weak form in every cell. `fluxes` and `inverse_widths` are by axis.

    `through` has the flux through each face, as the space's `face_moments` gave it.
    """

    source: Dense
    fluxes: Sequence[Dense] = ()
    through: Mapping[Face, Dense] = {}
    inverse_widths: Sequence[Dense] = ()


class Polynomial:
    """The element's polynomials."""

    uses_prior = False

    def __init__(self, element: Element) -> None:
        self.element = element

    def values(self, c: Dense, polynomials: Evaluation, prior: Dense | None) -> Dense:
        deviation = self.deviation(c, polynomials, prior)
        return deviation if prior is None else prior + deviation

    def deviation(self, c: Dense, polynomials: Evaluation, prior: Dense | None) -> Dense:
        """`values` less the prior, without the cancellation."""
        return polynomials @ c

    def face_moments(self, flux: Dense, prior: Dense | None) -> Dense:
        """All that the cells on both sides need of the flux through a face."""
        return self.element.face_moments @ flux

    def solve(self, load: Load, prior: SampledPrior | None) -> Dense:
        """The coefficients whose mass products equal the load."""
        return self._moments(load)

    def project(self, values: Dense, prior: SampledPrior | None) -> Dense:
        """The L² projection of values at the nodes."""
        return self.solve(Load(values if prior is None else values - prior.nodes), prior)

    def _moments(self, load: Load) -> Dense:
        """The load, tested against each polynomial."""
        element = self.element
        total = element.moments @ load.source
        for axis, (flux, inverse_width) in enumerate(zip(load.fluxes, load.inverse_widths, strict=True)):
            net = element.weak_divergence(axis, flux, load.through[axis, 0], load.through[axis, 1])
            total = total + net * inverse_width
        return total


class Shifted(Polynomial):
    """The prior plus polynomials, tested against polynomials."""

    uses_prior = True


class Multiplicative(Shifted):
    """The prior times polynomials. It is tested against itself, so each cell has its own mass matrix."""

    def deviation(self, c: Dense, polynomials: Evaluation, prior: Dense | None) -> Dense:
        assert prior is not None
        return (polynomials @ c) * prior

    def face_moments(self, flux: Dense, prior: Dense | None) -> Dense:
        assert prior is not None
        return self.element.face_moments @ (flux * prior)

    def solve(self, load: Load, prior: SampledPrior | None) -> Dense:
        assert prior is not None and prior.inverse_mass is not None
        return in_each_cell(prior.inverse_mass, self._test(load, prior))

    def inverse_mass(self, prior: Dense) -> Float[Tensor, "mode_by_mode *cell sample"]:
        mass = self._mass(prior.flatten(1)).unflatten(0, (self.element.modes, -1))
        return _inverse(mass).flatten(0, 1).unflatten(1, prior.shape[1:])

    def _mass(self, prior: Float[Tensor, "node place"]) -> Float[Tensor, "mode_by_mode place"]:
        moments, values = (prior.new_tensor(m.array) for m in (self.element.moments, self.element.values))
        return (moments[:, None] * values.T).flatten(0, 1) @ prior.square()

    def _test(self, load: Load, prior: SampledPrior) -> Dense:
        fluxes = [flux * prior.nodes for flux in load.fluxes]
        return self._moments(load._replace(source=_against_prior(load, prior), fluxes=fluxes))


class Additive(Multiplicative):
    """The prior, and the monomials of degree 1..q about the cell centre."""

    def deviation(self, c: Dense, polynomials: Evaluation, prior: Dense | None) -> Dense:
        assert prior is not None
        return (polynomials @ (self.element.from_centred @ c)).addcmul(c[:1], prior)

    def face_moments(self, flux: Dense, prior: Dense | None) -> Dense:
        """The mean of the flux times the prior, and then the flux's own moments."""
        return torch.cat([super().face_moments(flux, prior)[:1], self.element.face_moments @ flux])

    def _mass(self, prior: Float[Tensor, "node place"]) -> Float[Tensor, "mode_by_mode place"]:
        centred = prior.new_tensor(self.element.from_centred.array)
        moments = prior.new_tensor(self.element.moments.array)
        mass = (centred.T @ centred)[..., None] * torch.ones_like(prior[0])
        first = torch.cat([moments[:1] @ prior.square(), (centred.T @ moments)[1:] @ prior])
        mass[0], mass[:, 0] = first, first
        return mass.flatten(0, 1)

    def _test(self, load: Load, prior: SampledPrior) -> Dense:
        first = self.element.mean @ _against_prior(load, prior)
        for axis, inverse_width in enumerate(load.inverse_widths):
            first = first + (load.through[axis, 0][:1] - load.through[axis, 1][:1]) * inverse_width
        plain = load._replace(through={face: moments[1:] for face, moments in load.through.items()})
        return torch.cat([first, self.element.to_centred @ self._moments(plain)])


BASES: dict[str, type[Polynomial]] = {
    "polynomial": Polynomial,
    "additive": Additive,
    "multiplicative": Multiplicative,
    "shifted": Shifted,
}


def in_each_cell(matrix: Float[Tensor, "mode_by_mode *cell sample"], modes: Dense) -> Dense:
    """The product with each cell's own matrix, which is stored by columns."""
    columns = matrix.split(len(modes))
    total = columns[0] * modes[0]
    for column, mode in zip(columns[1:], modes[1:], strict=True):
        total = total.addcmul(column, mode)
    return total


def _against_prior(load: Load, prior: SampledPrior) -> Dense:
    """S·u_θ + F·∇u_θ: the volume terms, with the prior as the test function."""
    total = load.source * prior.nodes
    for axis, flux in enumerate(load.fluxes):
        total = total.addcmul(flux, prior.slopes[axis])
    return total


def _inverse(matrix: Float[Tensor, "mode mode place"]) -> Float[Tensor, "mode mode place"]:
    """By Gauss–Jordan elimination in all places at once. A positive definite matrix needs no pivoting."""
    if len(matrix) > _MOST_MODES_BY_HAND or is_tracked(matrix):
        return torch.linalg.inv_ex(matrix.permute(2, 0, 1))[0].permute(1, 2, 0)
    for pivot in range(len(matrix)):
        column = matrix[:, pivot].clone()
        matrix[:, pivot], matrix[pivot, pivot] = 0.0, 1.0
        row = matrix[pivot] / column[pivot]
        matrix.addcmul_(column[:, None], row, value=-1)[pivot] = row
    return matrix
