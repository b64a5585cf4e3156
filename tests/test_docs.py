"""The manual's code runs and prints what it shows, and its links lead somewhere."""

import contextlib
import os
import pathlib
import re
import signal
import socket
import subprocess
import sys

import pytest

from tests.releases.record import code_of, pages_of

PAGES = pages_of(pathlib.Path(__file__).parent.parent)
SHOWN = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)
JAXMARL_BANNER = re.compile(r".*[Ss]ubmoduled environments.*\n")


def assert_runs(code, folder):
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def outputs_of(page, folder):
    """What each block of Python prints."""
    blocks = [code for code, _ in SHOWN.findall(page.read_text("utf-8"))]
    printed = assert_runs('print("\\f", end="")\n'.join(blocks), folder)
    return JAXMARL_BANNER.sub("", printed).split("\f")


def words_and_numbers(text):
    """Apart, since rounding error differs between machines."""
    parts = re.split(r"(-?\d+\.?\d*(?:e[-+]\d+)?)", text)
    return ["".join(part.split()) for part in parts[::2]], list(map(float, parts[1::2]))


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_python_runs_and_prints_what_is_shown(page, tmp_path):
    blocks = SHOWN.findall(page.read_text("utf-8"))
    for (_, shown), printed in zip(blocks, outputs_of(page, tmp_path), strict=True):
        (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
        assert words == expected[0]
        assert numbers == pytest.approx(expected[1], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p, "sh")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_shell_commands_run(page, tmp_path):
    """All but the README's, which set up the environment that this test runs in."""
    path = os.pathsep.join([str(pathlib.Path(sys.executable).parent), os.environ["PATH"]])
    with socket.create_server(("127.0.0.1", 0)) as server:
        # Dask's usual port may be that of a real scheduler.
        code = code_of(page, "sh").replace("8786", str(server.getsockname()[1]))
    with open(tmp_path / "output", "w") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", code],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        status = shell.wait()
    with contextlib.suppress(ProcessLookupError):
        # A page may leave a scheduler running in the background.
        os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, (tmp_path / "output").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_has_a_language_that_is_not_run(page):
    languages = set(re.findall(r"^```(\w+)", page.read_text("utf-8"), re.M))
    assert languages <= {"python", "sh", "text"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_heading(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, target
