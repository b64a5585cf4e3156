"""Saves pictures, and never leaves half of one."""

from typing import TYPE_CHECKING

from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats.atomic import PathLike, as_path, atomic_path, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotPath = PathLike | None

_SUFFIXES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg", ".webp")
_DOTS_PER_INCH = 130


def check_plot_path(path: PathLike) -> None:
    """Fails now if a picture could not be saved at `path`, so that no long run is made in vain."""
    import_extra("matplotlib", "plot")
    check_writable(path)
    if as_path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"The name of a picture must end in {', '.join(_SUFFIXES)}, unlike {path}."
        )


def saved(figure: "Figure", path: PlotPath) -> "Figure":
    if path is not None:
        check_plot_path(path)
        # Some journals refuse Matplotlib's default, the fonts of type 3.
        fonts = import_extra("matplotlib", "plot").rc_context(
            {"pdf.fonttype": 42, "ps.fonttype": 42}
        )
        with fonts, atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=_DOTS_PER_INCH)
    return figure
