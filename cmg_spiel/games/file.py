"""The registered game `cmg_file`, which plays the game in a file."""

from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register
from cmg_spiel.spiel.strings import unescape_path

_FILE_DISCOUNT = -1.0
"""The value of the parameter `discount` that keeps the file's own."""


@register("cmg_file")
def from_file(path: str = "", discount: float = _FILE_DISCOUNT) -> MarkovGame:
    """The game in a .csv, .xlsx, .npz or .nfg file; a discount of -1 keeps the file's own."""
    # The readers are imported only by those who have a file.
    from cmg_spiel.formats.game_files import read_game

    if not path:
        raise InputError("cmg_file needs the path of a game file: cmg_file(path=my_game.csv).")
    return read_game(unescape_path(path), discount=None if discount == _FILE_DISCOUNT else discount)
