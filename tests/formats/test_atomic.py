import os
import stat

import pytest

from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import atomic_write_path, check_writable, write_text


@pytest.mark.parametrize(
    "failure, raised", [(KeyboardInterrupt, KeyboardInterrupt), (OSError(28, "Full"), InputError)]
)
def test_a_failure_keeps_the_old_file_and_leaves_no_other(write, failure, raised):
    path = write("old")
    with pytest.raises(raised), atomic_write_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "old"


def test_links_and_permissions_survive(write, tmp_path):
    path, link = write("old"), tmp_path / "link.csv"
    path.chmod(0o640)
    link.symlink_to(path)
    write_text(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o640)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    write_text(path, "new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)
    assert path.is_fifo()


@pytest.mark.parametrize(
    "name, cause", [("no/file", "no directory"), ("", "is a directory"), ("x" * 300, "too long")]
)
def test_a_bad_path_is_found_beforehand(tmp_path, name, cause):
    check_writable(tmp_path / "fine.json")
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
    assert not list(tmp_path.iterdir())
