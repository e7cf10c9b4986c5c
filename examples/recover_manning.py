"""Recover a river's Manning coefficient from three noisy depth gauges, by gradients through the solver."""

from pathlib import Path

import torch

import torchdg

TRUE_MANNING, NOISE = 0.034, 0.01  # the gauges are good to a centimetre
GAUGES, TIMES = [150.0, 500.0, 850.0], [60.0, 120.0, 180.0, 240.0]

river = torchdg.get_problem(Path(__file__).parent / "river" / "case.yaml")
solver = torchdg.Solver(river, cells=10, degree=1, cfl=0.3)


def gauge_depths(manning):
    mu = torch.cat([river.parameters.centre()[0, :2], manning[None]])
    return solver.solve(mu, times=TIMES).history(GAUGES)[0, :, 0]


truth = gauge_depths(torch.tensor(TRUE_MANNING, dtype=torch.float64))
readings = truth + NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))

in_hundredths = torch.tensor(2.5, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([in_hundredths], max_iter=5)


def misfit():
    optimizer.zero_grad()
    loss = (gauge_depths(in_hundredths / 100) - readings).square().mean()
    loss.backward()
    print(f"manning {in_hundredths.item() / 100:.5f}: rms misfit {loss.sqrt().item():.4f} m")
    return loss


optimizer.step(misfit)
recovered = in_hundredths.item() / 100
print(f"recovered {recovered:.5f}, true {TRUE_MANNING}")
