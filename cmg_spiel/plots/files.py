"""Saves pictures atomically, so that a failure never leaves half a file."""

from typing import TYPE_CHECKING

from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.formats.atomic import PathLike, as_path, atomic_write_path, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotPath = PathLike | None

_SUFFIXES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg", ".webp")
_DOTS_PER_INCH = 130


def check_plot_path(path: PathLike) -> None:
    """Raises an error if a picture could not be saved at `path`. Call it before a long run."""
    import_extra("matplotlib", "plot")
    check_writable(path)
    if as_path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"The name of a picture must end in {', '.join(_SUFFIXES)}, unlike {path}."
        )


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Writes a figure to a file, in the format that the file's suffix names."""
    check_plot_path(path)
    from matplotlib import rc_context

    # Some journals refuse Matplotlib's default, the fonts of type 3.
    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}), atomic_write_path(path) as temporary:
        figure.savefig(temporary, dpi=_DOTS_PER_INCH)
