"""Space discretisation: meshes, quadrature, bases, fluxes, boundaries, limiters and the DG operator."""
