"""A program that runs PyFR on the isentropic vortex, on one core. It needs no torch."""

import json
import math
import os
import subprocess
import sys
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from experiments.benchmarks import vortex_flow as flow


def gmsh_text(cells: int) -> str:
    """Squares, and the four sides under the names by which PyFR joins them."""
    number = 1 + np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    edges = np.linspace(-flow.HALF_WIDTH, flow.HALF_WIDTH, cells + 1)
    sides = {"0_l": number[0], "0_r": number[-1], "1_l": number[:, 0], "1_r": number[:, -1]}
    elements = [
        f"1 2 {tag} {tag} {side[k]} {side[k + 1]}" for tag, side in enumerate(sides.values(), 2) for k in range(cells)
    ]
    for i, j in product(range(cells), repeat=2):
        elements.append(f"3 2 1 1 {number[i, j]} {number[i + 1, j]} {number[i + 1, j + 1]} {number[i, j + 1]}")
    sections = {
        "PhysicalNames": ['2 1 "fluid"', *(f'1 {tag} "periodic_{name}"' for tag, name in enumerate(sides, 2))],
        "Nodes": [f"{index} {x} {y} 0" for index, (x, y) in enumerate(product(edges, repeat=2), 1)],
        "Elements": [f"{index} {element}" for index, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


def settings(degree: int, scheme: str, steps: int) -> str:
    bell = "exp((1 - x*x - y*y)/2)"
    temperature = f"(1 - {flow.COOLING}*{bell}*{bell})"
    sections: dict[str, dict[str, object]] = {
        "backend": {"precision": "double"},
        "constants": {"gamma": flow.GAMMA},
        "solver": {"system": "euler", "order": degree},
        "solver-time-integrator": {
            "scheme": scheme, "controller": "none", "tstart": 0, "tend": flow.FINAL_TIME, "dt": flow.FINAL_TIME / steps,
        },
        "solver-interfaces": {"riemann-solver": "rusanov"},
        "solver-interfaces-line": {"flux-pts": "gauss-legendre"},
        "solver-elements-quad": {"soln-pts": "gauss-legendre"},
        "soln-ics": {
            "rho": f"pow({temperature}, {1 / (flow.GAMMA - 1)})",
            "u": f"1 - {flow.SWIRL}*{bell}*y",
            "v": f"{flow.SWIRL}*{bell}*x",
            "p": f"pow({temperature}, {flow.GAMMA / (flow.GAMMA - 1)})",
        },
    }  # fmt: skip
    return "".join(f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()) for name, keys in sections.items())


def main(degree: int, cells: int, scheme: str, steps: int) -> dict[str, float]:
    os.environ["OMP_NUM_THREADS"] = "1"
    Path("box.msh").write_text(gmsh_text(cells))
    subprocess.run([Path(sys.prefix, "bin", "pyfr"), "import", "box.msh", "box.pyfrm"], check=True)
    import mpi4py

    mpi4py.rc.initialize = False
    from pyfr.backends import get_backend
    from pyfr.inifile import Inifile
    from pyfr.mpiutil import init_mpi
    from pyfr.readers.native import NativeReader
    from pyfr.solvers import get_solver

    init_mpi()
    config, set_ups, seconds = Inifile(settings(degree, scheme, steps)), [], math.inf
    for _ in range(3):
        start = perf_counter()
        solver = get_solver(get_backend("openmp", config), NativeReader("box.pyfrm").mesh, None, config)
        solver.advance_to(2 * flow.FINAL_TIME / steps)  # by now it has built every kernel
        ready = perf_counter()
        solver.advance_to(flow.FINAL_TIME)
        seconds = min(seconds, (perf_counter() - ready) * steps / (steps - 2))
        set_ups.append(ready - start)
    along = np.linalg.solve(
        legvander(leggauss(degree + 1)[0], degree).T, legvander(flow.gauss_points(degree)[0], degree).T
    )
    interpolation, places = np.kron(along, along).T, solver.system.ele_ploc_upts[0]
    x, y, density = (interpolation @ values for values in (places[:, 0], places[:, 1], solver.soln[0][:, 0]))
    error = flow.rms_error(degree, x, y, density)
    return {"steps": steps, "error": error, "seconds": seconds, "again": min(set_ups[1:]), "set_up": set_ups[0]}


if __name__ == "__main__":
    print(json.dumps(main(*json.loads(sys.argv[1]))))
