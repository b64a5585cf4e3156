import pytest

from cmg_spiel.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty directory, checks its status and gives both its streams."""
    monkeypatch.chdir(tmp_path)

    def run_command(*arguments, status=0):
        found, streams = main(arguments), capsys.readouterr()
        assert found == status, streams.err
        return streams

    return run_command
