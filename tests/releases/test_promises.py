"""What a release offered still works, and what it wrote still opens.

Each folder here was written by `record.py` under the release that it is named for. Never edit one.
`version_4` has samples of that format alone.
"""

import functools
import json
import pathlib
import shlex
import shutil

import gymnasium
import numpy as np
import pytest

import cmg_spiel as cmg
from tests.releases import record
from tests.test_docs import PAGES, assert_runs

HERE = pathlib.Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/interface.json"))
NEW_DEFAULTS = [("cmg_spiel.tabularize", "episodic"), ("cmg_spiel.simulate", "steps")]
"""CHANGELOG.md tells of these."""


def recorded(*patterns):
    paths = sorted(path for pattern in patterns for path in HERE.glob(f"*/{pattern}"))
    assert paths, patterns
    return pytest.mark.parametrize("path", paths, ids=lambda p: p.relative_to(HERE).as_posix())


each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
interface_today = functools.cache(record.interface)


@functools.cache
def read_json(path):
    return json.loads(path.read_text())


def contents_of(path):
    return read_json(path.parents[1] / "contents.json")[f"{path.parent.name}/{path.name}"]


def assert_holds(found, expected, where="it"):
    """Everything that is expected is there. A dict may have gained keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} has lost {key}"
            assert_holds(found[key], value, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert found == expected or (found != found and expected != expected), where


@recorded("manual/*.txt")
@pytest.mark.slow
def test_the_python_of_its_manual_runs(path, tmp_path):
    code = path.read_text("utf-8")
    if any(code == record.code_of(page, "python") for page in PAGES):
        pytest.skip("Today's manual has the same code, and test_docs runs it.")
    assert_runs(code, tmp_path)


@recorded("commands.txt")
@pytest.mark.slow
def test_the_commands_of_its_manual_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in filter(None, path.read_text().replace("\\\n", "").splitlines()):
        assert record.run_command(*shlex.split(line)[1:])[0] == 0, line


@each_release
def test_its_calls_bind_as_they_did(release):
    for name, old in read_json(release / "interface.json")["names"].items():
        new = interface_today()["names"][name]
        by_name = {parameter[0]: parameter for parameter in new}
        for position, (argument, kind, default) in enumerate(old):
            assert by_name[argument][1] == kind, (name, argument)
            assert (name, argument) in NEW_DEFAULTS or default in (None, by_name[argument][2]), (
                argument
            )
            assert kind != "POSITIONAL_OR_KEYWORD" or new[position][0] == argument, (name, argument)
        added = by_name.keys() - {parameter[0] for parameter in old}
        assert all(by_name[argument][2] is not None for argument in added), name


@each_release
def test_its_attributes_flags_and_games_stay(release):
    old, new = read_json(release / "interface.json"), interface_today()
    for kind in ("attributes", "flags"):
        for owner, names in old[kind].items():
            assert set(names) <= set(new[kind][owner]), owner
    assert set(old["json"]) <= set(new["json"])
    assert_holds(new["games"], old["games"])


@recorded("equilibria.json")
def test_the_homotopy_keeps_its_equilibria(path):
    problems = dict(record.selected())
    for name, utilities in read_json(path).items():
        found = cmg.solve(*problems[name], solver=cmg.Homotopy()).utilities
        np.testing.assert_allclose(found, utilities, rtol=1e-4, atol=1e-4, err_msg=name)


@recorded("games/*")
def test_its_games_open_whole(path):
    assert_holds(record.contents_of_game(cmg.read_game(path)), contents_of(path))


@recorded("solutions/*", "checkpoints/*")
def test_its_solutions_and_checkpoints_open_whole_and_save_again(path, tmp_path):
    solution = cmg.load_solution(path)
    assert_holds(record.contents_of_solution(solution), contents_of(path))
    solution.save(tmp_path / "again.json")
    again = cmg.load_solution(tmp_path / "again.json")
    assert_holds(record.contents_of_solution(again), contents_of(path))


@recorded("solutions/stock_in_turns*", "solutions/stock_with_*", "solutions/stock_simultaneous*")
def test_a_stock_game_still_has_its_fingerprint(path):
    game = json.loads(path.read_text())["game"]["recipe"]["game"]
    solution = cmg.load_solution(path, game=game)
    evaluation = cmg.evaluate(cmg.tabularize(game, episodic=False), solution.policy)
    np.testing.assert_allclose(evaluation.utilities, solution.utilities, atol=1e-12)
    np.testing.assert_allclose(evaluation.gains, solution.gains, atol=1e-12)


@recorded("exports/*")
def test_its_exported_policies_are_read(path, tmp_path):
    saved = cmg.load_solution(path.parents[1] / "solutions" / f"{path.stem}.json")
    game = "nim(pile_sizes=1;2)" if "stock" in path.stem else path.parents[1] / "games/arrays.npz"
    status, output = record.run_command(
        "evaluate",
        f"--game={game}",
        f"--policy={path}",
        "--json",
        *["--noepisodic"] * ("stock" in path.stem),
    )
    assert status == 0
    np.testing.assert_allclose(json.loads(output)["utilities"], saved.utilities, atol=1e-12)


@each_release
def test_its_checkpoints_may_be_false_and_so_are_kept_but_not_used(release, tmp_path):
    folder = shutil.copytree(release / "checkpoints", tmp_path / "checkpoints")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    results = cmg.solve_many(record.sweep(), checkpoint_dir=folder)
    assert all(result.converged for result in results)
    assert len(list(folder.iterdir())) == len(before) + len(results)
    assert all(path.read_bytes() == content for path, content in before.items())


@recorded("solutions/*")
def test_its_solutions_open_where_the_games_last_digits_differ(path, tmp_path):
    document = json.loads(path.read_text())
    document["game"]["fingerprint"] = "as another Python or library would round"
    (tmp_path / "s.json").write_text(json.dumps(document))
    found = record.contents_of_solution(cmg.load_solution(tmp_path / "s.json"))
    assert_holds(found, contents_of(path))


@pytest.mark.parametrize(
    ("name", "settings"), [("", {"discount": 0.9}), ("_episodic", {"episodic": True})]
)
def test_a_lake_whose_endings_were_merged_is_still_the_same_game(name, settings):
    env, path = gymnasium.make("FrozenLake-v1", max_episode_steps=8), HERE / "52d5206/solutions"
    lake = cmg.tabularize(env, **settings)
    solution = cmg.load_solution(path / f"gymnasium{name}.json", game=lake)
    np.testing.assert_allclose(cmg.evaluate(lake, solution).returns, solution.returns, 1e-12)
    other = gymnasium.make("FrozenLake-v1", max_episode_steps=8, is_slippery=False)
    with pytest.raises(cmg.InputError, match="another game"):
        cmg.load_solution(path / f"gymnasium{name}.json", game=cmg.tabularize(other, **settings))
