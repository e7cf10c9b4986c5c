"""The space of one variable in one cell.

Every enriched space contains the prior, so its coefficients describe the deviation from the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import torch

from torchdg.discretization.blocks import Block, Dense, each, join, plus, symmetric_product
from torchdg.discretization.element import Element, Face


class Evaluation(Protocol):
    """Legendre modes to values at some points."""

    def apply(self, block: Block, onto: Block | None = None) -> Block: ...


@dataclass
class Load:
    """The terms of one variable's weak form. Any block may be None. The fluxes are by axis."""

    source: Block | None
    fluxes: list[Block | None] = field(default_factory=list)
    face_fluxes: list[Block | None] = field(default_factory=list)


@dataclass
class LocalData:
    """What a space needs of the mesh and of its variable's prior. Each is fetched only if it is used."""

    inverse_width: Callable[[int], Block]
    of_each_cell: Callable[[Block, Face], Block]
    prior: Callable[[int | str], Block]
    prior_slope: Callable[[int], Block]
    inverse_mass: Callable[[], Block]


class Polynomial:
    """Polynomials of total degree ≤ q."""

    uses_prior = False
    tests_with_prior = False

    def __init__(self, element: Element) -> None:
        self.element = element

    def values(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        return polynomials.apply(c, prior)

    def deviation(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        """`values` less the prior, without the cancellation."""
        return polynomials.apply(c)

    def solve(self, load: Load, data: LocalData) -> Block | None:
        """The coefficients whose mass products equal the load."""
        return self._moments(load, data)

    def _moments(self, load: Load, data: LocalData) -> Block | None:
        element = self.element
        total = element.moments.apply(load.source)
        for axis, flux in enumerate(load.fluxes):
            part = element.slope_moments[axis].apply(flux) if element.degree else None
            if (through := load.face_fluxes[axis]) is not None:
                through = element.face_moments.apply(through) if element.face_moments else through
                for face in ((axis, 0), (axis, 1)):
                    part = element.lifts[face].apply(data.of_each_cell(through, face), part)
            if part is not None:
                width = data.inverse_width(axis)
                total = part * width if total is None else each(torch.addcmul, total, part, width)
        return total


class Shifted(Polynomial):
    """The prior plus polynomials, tested against polynomials."""

    uses_prior = True


class Multiplicative(Polynomial):
    """The prior times polynomials."""

    uses_prior = tests_with_prior = True

    def values(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        return each(torch.addcmul, prior, prior, polynomials.apply(c))

    def deviation(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        return polynomials.apply(c) * prior

    def solve(self, load: Load, data: LocalData) -> Block | None:
        moments = self._test(load, data)
        return None if moments is None else symmetric_product(data.inverse_mass(), moments)

    def inverse_mass(self, prior: Dense) -> Dense:
        """Each cell's inverse mass matrix, row by row."""
        mass = self._mass(prior.flatten(1)).T.unflatten(1, (self.element.modes, -1))
        inverse = 1 / mass if self.element.modes == 1 else torch.linalg.inv_ex(mass)[0]
        return inverse.flatten(1).T.unflatten(1, prior.shape[1:])

    def _mass(self, prior: torch.Tensor) -> torch.Tensor:
        moments, values = (prior.new_tensor(m.array) for m in (self.element.moments, self.element.values))
        return (moments[:, None] * values.T).flatten(0, 1) @ prior.square()

    def _test(self, load: Load, data: LocalData) -> Block | None:
        return self._moments(_times_prior(load, data), data)


class Additive(Multiplicative):
    """The prior, and the monomials of degree 1..q about the cell centre."""

    def values(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        return self._with_monomials(c, polynomials, each(torch.addcmul, prior, prior, c[:1]))

    def deviation(self, c: Block, polynomials: Evaluation, prior: Block | None) -> Block:
        return self._with_monomials(c, polynomials, c[:1] * prior)

    def _with_monomials(self, c: Block, polynomials: Evaluation, onto: Block) -> Block:
        return polynomials.apply(self.element.from_centred.apply(c), onto) if self.element.degree else onto

    def _mass(self, prior: torch.Tensor) -> torch.Tensor:
        centred = prior.new_tensor(self.element.from_centred.array)
        moments = prior.new_tensor(self.element.moments.array)
        mass = (centred.T @ centred)[..., None].repeat(1, 1, prior.shape[1])
        first = torch.cat([moments[:1] @ prior.square(), (centred.T @ moments)[1:] @ prior])
        mass[0], mass[:, 0] = first, first
        return mass.flatten(0, 1)

    def _test(self, load: Load, data: LocalData) -> Block | None:
        element, weighted = self.element, _times_prior(load, data)
        first = element.mean.apply(weighted.source)
        for axis, flux in enumerate(weighted.face_fluxes):
            if flux is not None:
                through = element.face_mean.apply(flux)
                net = data.of_each_cell(through, (axis, 0)) - data.of_each_cell(through, (axis, 1))
                first = plus(first, net * data.inverse_width(axis))
        if first is None or element.to_centred is None:
            return first
        return join([first, element.to_centred.apply(self._moments(load, data))])


BASES: dict[str, type[Polynomial]] = {
    "polynomial": Polynomial,
    "additive": Additive,
    "multiplicative": Multiplicative,
    "shifted": Shifted,
}


def _times_prior(load: Load, data: LocalData) -> Load:
    """The load that, tested against a polynomial, equals `load` tested against the prior times it."""

    def times(block: Block | None, place: int | str = "nodes") -> Block | None:
        return None if block is None else block * data.prior(place)

    source = times(load.source)
    for axis, flux in enumerate(load.fluxes):
        if flux is not None:
            slope = data.prior_slope(axis)
            source = flux * slope if source is None else each(torch.addcmul, source, flux, slope)
    faces = [times(flux, axis) for axis, flux in enumerate(load.face_fluxes)]
    return Load(source, [times(flux) for flux in load.fluxes], faces)
