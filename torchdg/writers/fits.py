"""The figure of a calibration."""

from matplotlib.figure import Figure

from torchdg.writers.data import FitPicture
from torchdg.writers.plots import grid, name_lines


def fit_figure(fit: FitPicture) -> Figure:
    """Above, the readings as dots and the fit as lines. Below, each reading less the fit."""
    figure, panels = grid(2, len(fit.quantities))
    for index, (name, (above, below)) in enumerate(zip(fit.quantities, panels.T, strict=True)):
        lines = above.plot(fit.times, fit.curves[index])
        for gauge, line in enumerate(lines):
            rows = (fit.quantity_of == index) & (fit.gauge_of == gauge)
            for panel, values in ((above, fit.readings), (below, fit.misfits)):
                panel.plot(fit.time_of[rows], values[rows], ".", color=line.get_color())
        name_lines(above, lines, fit.gauges)
        above.set_ylabel(fit.legend.label(name, fit.legend.long_names.get(name)))
        below.axhline(0, color="grey", linewidth=0.8)
        below.sharex(above)
        below.set(xlabel=fit.legend.label("t", "time"), ylabel=fit.legend.label(name, "reading − fit"))
    figure.suptitle(fit.title, wrap=True)
    return figure
