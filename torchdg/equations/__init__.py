"""Physics only: fluxes, sources, wave speeds and admissible states."""
