"""Learn a river's friction law as a network, through the solver, from noisy gauges over a batch of floods.

Run it, and watch with `tensorboard --logdir lightning_logs`.
"""

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import nn

import torchdg

GRAVITY, SLOPE, NOISE = 9.81, 1e-3, 0.01  # the gauges are good to a centimetre
GAUGES, TIMES = [100.0, 250.0, 400.0, 550.0, 700.0], torch.arange(50.0, 1501.0, 50.0).tolist()


def true_law(h):
    """The drag coefficient of a rough bed, and of bushes that water of about a metre and a half reaches."""
    return (0.41 / (h / 0.015).log()) ** 2 + 0.008 * torch.sigmoid(4 * (h - 1.5))


class Law(nn.Module):
    """The drag coefficient as a function of the depth. It starts as a constant."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 6), nn.Sigmoid(), nn.Linear(6, 1)).double()
        nn.init.ones_(self.network[0].weight)
        self.network[0].bias.data = torch.linspace(-4, 3, 6, dtype=torch.float64)  # steps all over the range
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, h):
        return 0.02 * self.network(6 * h[..., None].log())[..., 0].exp()


class River(torchdg.ShallowWater):
    def __init__(self, law):
        super().__init__()
        self.law = law

    def source(self, u, at):
        h, velocity = u[0], u[1] / u[0]
        return 0.0, GRAVITY * h * SLOPE - self.law(h) * velocity * velocity.abs()

    def relaxation_rate(self, u, at):
        return 0.1 * u[1].abs() / u[0] ** 2  # a bound, which spares the solver an estimate from the network


def hydrograph(at):
    return at.base + at.rise * torch.sin(torch.pi * at.t / TIMES[-1]) ** 2


class Floods(torchdg.Problem):
    domain, parameters = (0.0, 1000.0), torchdg.ParameterBox(base=(0.3, 1.0), rise=(0.3, 2.0))
    boundaries = {"left": torchdg.InflowDischarge(hydrograph), "right": torchdg.OutflowDepth(1.2)}

    def __init__(self, law=true_law):
        self.equation = River(law)

    def initial_state(self, at):
        return 0.6 + 0.6 * at.x / 1000, at.base


def gauge_depths(solver, mu):
    return solver.solve(mu, times=TIMES).history(GAUGES)[:, :, 0]


class LearnFriction(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.law = Law()
        self.solver = torchdg.Solver(Floods(self.law), cells=10, degree=2, basis="polynomial", compile="on")

    def training_step(self, batch):
        mu, readings = batch
        misfit = (gauge_depths(self.solver, mu) - readings).square().mean() / NOISE**2
        self.log("misfit_over_noise", misfit.sqrt())
        # The negative log-posterior per reading, with a unit normal prior on the heights of the steps.
        return misfit.log() + self.law.network[-1].weight.square().sum() / readings.numel()

    def validation_step(self, batch):
        """The true law is used only here, to judge the result over the depths that the gauges read."""
        h = torch.linspace(batch[1].min(), batch[1].max(), 100, dtype=torch.float64)
        self.log("largest_error", (self.law(h) / true_law(h) - 1).abs().max(), batch_size=1)
        figure = Figure(layout="constrained")
        panel = figure.subplots(subplot_kw={"xlabel": "depth (m)", "ylabel": "drag coefficient"})
        panel.plot(h, torch.stack([self.law(h), true_law(h)], dim=1), label=["learnt", "true"])
        panel.legend()
        self.logger.experiment.add_figure("law", figure, self.global_step)

    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), max_iter=10, line_search_fn="strong_wolfe")


def main(seed=0):
    lightning.seed_everything(seed)
    floods = Floods()
    mu = floods.parameters.sample(32, seed=seed, sampling="sobol")
    # The records come from a finer mesh than the fit's.
    depths = gauge_depths(torchdg.Solver(floods, cells=40, basis="polynomial"), mu)
    data = torch.utils.data.DataLoader([(mu, depths + NOISE * torch.randn_like(depths))], batch_size=None)

    logger = TensorBoardLogger(".", default_hp_metric=False)
    trainer = lightning.Trainer(
        max_epochs=4, accelerator="cpu", logger=logger, log_every_n_steps=1, enable_progress_bar=False
    )
    trainer.fit(LearnFriction(), data, data)
    error = float(trainer.callback_metrics["largest_error"])
    print(f"From {depths.min():.2f} to {depths.max():.2f} m, the learnt law is within {error:.1%} of the true one.")
    return error


if __name__ == "__main__":
    main()
