"""From an equation to a trained prior and its gains: Burgers' equation, with a force and a drag."""

import lightning
import torch
from torch import nn

import torchdg
from lightning_modules import PINN, Collocation


class DrivenBurgers(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return (u[0] ** 2 / 2,)

    def source(self, u, at):
        return (at.force * torch.sin(torch.pi * at.x) - at.drag * u[0] ** 3,)

    def wave_speeds(self, u, at, axis):
        return u[0], u[0]


class Duct(torchdg.Problem):
    equation, domain = DrivenBurgers(), (0.0, 1.0)
    parameters = torchdg.ParameterBox(force=(0.5, 1.5), drag=(0.2, 0.6))

    def boundary_value(self, at):
        return (1.0,)


def new_network():
    """From x, the force and the drag to one output for u."""
    return nn.Sequential(nn.Linear(3, 14), nn.SiLU(), nn.Linear(14, 14), nn.SiLU(), nn.Linear(14, 1))


if __name__ == "__main__":
    lightning.seed_everything(0)
    problem = Duct()
    pinn = PINN(problem, network=new_network())
    trainer = lightning.Trainer(max_steps=40, check_val_every_n_epoch=10, log_every_n_steps=1, devices=1)
    trainer.fit(pinn, Collocation())

    torchdg.save_prior(pinn.best_prior, "duct.safetensors")
    prior = torchdg.load_prior(problem, "duct.safetensors", network=new_network())
    gains = torchdg.gain_statistics(problem, 200, prior=prior, degrees=[0, 1, 2], bases=["shifted"])
    print(gains)
    gains.plot("gains.png")
