"""Switch the plots that every fit makes off and on."""

from matplotlib.figure import Figure

from batlight.report import plots
from batlight.training import session

_PLOTS = [(plots, "plot_cell"), (plots, "plot_learning"), (session, "plot_worst_cells")]
_REAL = {place: getattr(*place) for place in [*_PLOTS, (Figure, "savefig")]}


def stop_drawing(patch):
    for place in _REAL:
        patch.setattr(*place, lambda *arguments, **options: Figure())


def start_drawing(patch):
    for place, function in _REAL.items():
        patch.setattr(*place, function)
