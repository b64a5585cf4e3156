"""Saved solutions, and the printout."""

import copy
import dataclasses
import json
import random

import numpy as np
import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel import InputError, load_solution, utilities
from cmg_spiel.algorithms.annealing import Gated
from cmg_spiel.formats.saved.solution_file import read_saved_profile
from cmg_spiel.utilities.term import objectives_of
from tests.formats.helpers import DATA, SAMPLES, assert_same_game, count_refusals, mutated
from tests.random_games import random_game, random_profile

IPD = cmg.tabularize("cmg_ipd")
TERMS = {
    "sum": utilities.Entropy(0.1) + utilities.Balance({"C/C"}, range(2, 4), 2),
    "per player": [utilities.Cap(None, np.int64(1), 0.5, 2), None],
    "region": utilities.SafeRegion(np.array([0.5, 0.5]), 0.01, (0.25,) * 4, 0.01),
    "shocks": utilities.Logit(0.5) + utilities.Probit(),
    "inequity": utilities.InequityAversion(0.5, 0.25),
    "profile": utilities.Imitation(random_profile(IPD, 0), 0.3),
    "policy": utilities.Imitation(cmg.to_tabular_policy(IPD, random_profile(IPD, 1))),
    "play": utilities.Imitation(cmg.read_play(SAMPLES / "synthetic_ipd_play.csv", IPD)),
}


@pytest.fixture(scope="module")
def plain():
    return cmg.solve(IPD)


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(solution, **options):
        solution.save(tmp_path / "saved.json")
        return load_solution(tmp_path / "saved.json", **options)

    return save_and_load


def test_every_number_comes_back_exactly(reloaded):
    solution = cmg.solve(random_game(0, illegal=0.3, discount=[0.5, 0.9]), tolerance=1e-8)
    loaded = reloaded(solution)
    assert_same_game(loaded.game, solution.game)
    for field in dataclasses.fields(solution):
        if field.name not in ("game", "history", "solver"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(solution, field.name))
    np.testing.assert_equal(list(map(vars, loaded.history)), list(map(vars, solution.history)))
    assert str(loaded) == str(solution)
    assert loaded.policy.to_dict() == solution.policy.to_dict()


@pytest.mark.parametrize("name", TERMS)
def test_a_saved_utility_measures_the_same(plain, reloaded, name):
    loaded = reloaded(dataclasses.replace(plain, utility=TERMS[name]))
    profile = random_profile(IPD, 2)
    found, expected = (cmg.evaluate(IPD, profile, u) for u in (loaded.utility, TERMS[name]))
    assert found.utilities.tolist() == expected.utilities.tolist()
    assert found.utilities[0] != cmg.evaluate(IPD, profile).utilities[0]


def test_a_saved_solver_runs_the_same(plain, reloaded):
    solution = cmg.solve(IPD, solver=cmg.Homotopy(prior=random_profile(IPD, 0), temperature=0.2))
    again = cmg.solve(IPD, solver=reloaded(solution).solver)
    np.testing.assert_equal(again.profile, solution.profile)
    pgl = cmg.PGL(steps=7, schedule=Gated(0.5), regularizer=utilities.Entropy(2), seed=3)
    for solver in (pgl, cmg.RoundRobin(steps=5)):
        assert vars(reloaded(dataclasses.replace(plain, solver=solver)).solver) == vars(solver)


def test_code_is_described_and_never_silently_dropped(plain, reloaded, tmp_path):
    import optax

    def spread(time):
        return -(time.own**2).sum()

    utility, solver = (
        utilities.Entropy() + utilities.Custom(spread),
        cmg.PGL(9, optimizer=optax.sgd(1)),
    )
    loaded = reloaded(reloaded(dataclasses.replace(plain, utility=utility, solver=solver)))
    assert json.loads((tmp_path / "saved.json").read_text())["solver"]["steps"] == 9
    with pytest.raises(InputError, match=r"Custom\(spread\)"):
        cmg.evaluate(loaded.game, loaded.policy, loaded.utility)
    with pytest.raises(InputError, match="held code"):
        cmg.solve(loaded.game, solver=loaded.solver)


def test_a_loaded_policy_plays_in_the_original_game(reloaded):
    name = "oshi_zumo(coins=3,size=1)"
    solution = cmg.solve(cmg.tabularize(name, discount=0.7))
    loaded, state = reloaded(solution), pyspiel.load_game(name).new_initial_state()
    assert loaded.game.discounts.tolist() == [0.7, 0.7]
    assert loaded.policy.action_probabilities(state, 1) == solution.policy.action_probabilities(
        state, 1
    )


def test_a_game_file_is_not_needed_again(write, reloaded):
    path = write((SAMPLES / "fishery.csv").read_text())
    solution = cmg.solve(path)
    path.unlink()
    assert_same_game(reloaded(solution).game, solution.game)


@pytest.mark.parametrize("other", ["cmg_warehouse", "cmg_ipd(discount=0.9)", "cmg_ipd(sucker=0.1)"])
def test_another_game_is_refused(plain, reloaded, other):
    assert reloaded(plain, game="cmg_ipd(horizon=3)").converged
    with pytest.raises(InputError, match=r"another game.*cmg_ipd"):
        reloaded(plain, game=other)


def test_a_long_history_keeps_its_numbers_but_not_its_profiles(plain, reloaded):
    record = dataclasses.replace(plain.history[-1], loss=float("nan"))
    history = reloaded(dataclasses.replace(plain, history=(record,) * 4000)).history
    assert len(history) == 4000
    assert (history[0].exploitability, history[0].profile) == (record.exploitability, None)
    assert np.isnan(history[0].loss)


@pytest.mark.parametrize(
    "name",
    ["warehouse_v1.json", "fishery_v1.json", "ending_v2.json", "episodic_v2.json", "lake_v3.json"],
)
def test_files_of_every_version_still_load_and_hold(name):
    json.loads((DATA / name).read_text(), parse_constant=pytest.fail)
    saved = load_solution(DATA / name)
    found = cmg.evaluate(saved.game, saved.policy, saved.utility)
    assert found.utilities == pytest.approx(saved.utilities)
    assert found.exploitability < 1e-6


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ('"version": 1', '"version": 99', "version 99"),
        ("cmg_spiel solution", "other", "not what Solution.save"),
        ("{", "", "not JSON"),
        ("cmg_warehouse()", "cmg_warehouse(back=0.9)", "no longer the one that was solved"),
        ('"Cap"', '"os.system"', "no type 'os.system'"),
        ('"profile": [[[0.', '"profile": [[[1.', "sums to"),
    ],
)
def test_a_refusal_names_its_cause(write, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_solution(write((DATA / "warehouse_v1.json").read_text().replace(old, new, 1)))


def with_a_changed_entry(document, seed):
    rng, document = random.Random(seed), copy.deepcopy(document)
    parent, child = None, document
    while parent is None or (child and isinstance(child, dict | list) and rng.random() < 0.75):
        parent, key = (
            child,
            rng.choice(list(child) if isinstance(child, dict) else range(len(child))),
        )
        child = parent[key]
    junk = [None, True, -1, 0.5, 1e308, 10**400, float("nan"), "", "x", [], {}, [child], [[], 1]]
    junk += [{"type": "Sum"}, {"type": "Code"}, document["solver"], document["utility"]]
    parent[key] = copy.deepcopy(rng.choice(junk))
    if rng.random() < 0.15:
        del parent[key]
    return json.dumps(document)


@pytest.mark.parametrize("name", ["warehouse_v1.json", "fishery_v1.json"])
@pytest.mark.slow
def test_mutated_files_raise_only_our_error(write, name):
    def use(case):
        saved = load_solution(write(case))
        return str(saved), saved.policy, objectives_of(saved.game, saved.utility)

    text = (DATA / name).read_text()
    cases = [with_a_changed_entry(json.loads(text), seed) for seed in range(300)]
    cases += [mutated(text, seed) for seed in range(100)] + ["[" * 100_000]
    assert 100 < count_refusals(use, cases) < len(cases)


def test_mutated_files_as_priors_raise_only_our_error(write):
    path = DATA / "fishery_v1.json"
    game = cmg.tabularize(load_solution(path).game, discount=0.5)
    saved = json.loads(path.read_text())
    cases = [with_a_changed_entry(saved, seed) for seed in range(600)]
    assert 50 < count_refusals(lambda c: read_saved_profile(write(c), game), cases) < len(cases)


def test_the_printout_of_a_small_game_has_every_state():
    lines = str(load_solution(DATA / "warehouse_v1.json")).splitlines()
    assert lines[1].startswith("Utility: reward + Cap(")
    play = ["slow", "0.554", "fast", "0.446"] * 2
    assert lines[4].split() == ["pickup/pickup", "0.2242", *play, "0.2222", "83.253", "83.253"]
    assert lines[-2].startswith("Exploitability")


def test_the_printout_of_a_large_game_is_a_summary():
    game = random_game(0, states=100, actions=(12,))
    names = [f"{k}\n{'x' * 500}" for k in range(100)]
    game = cmg.MarkovGame(game.transitions, game.rewards, 0.9, state_names=names)
    solution = cmg.solve(game, utilities.Entropy(5))
    lines = str(solution).splitlines()
    assert len(lines) < 30
    assert max(map(len, lines)) < 160
    assert lines[4].startswith(f"{solution.occupancy[0].sum(axis=1).argmax()}/x")
    assert "others" in lines[4]
    assert "most visited of 100 states" in str(solution)


@pytest.mark.parametrize("name", ["oshi_zumo(coins=2,size=1,horizon=2)", "cmg_ipd(horizon=2)"])
def test_an_episodic_solution_plays_in_its_game_again(reloaded, name):
    solution = cmg.solve(cmg.tabularize(name, episodic=True), utilities.Entropy(0.1))
    loaded = reloaded(solution)
    assert_same_game(loaded.game, solution.game)
    assert loaded.policy.to_dict() == solution.policy.to_dict()
    assert str(loaded) == str(solution)
    with pytest.raises(InputError, match="another game"):
        reloaded(
            solution, game=cmg.tabularize(name.replace("horizon=2", "horizon=3"), episodic=True)
        )


def test_a_wide_profile_is_saved_by_its_legal_cells(reloaded, tmp_path):
    rows = (f"{s},to {t},{(s * t) % 7},{t}" for s in range(1100) for t in {s, (s + 1) % 1100})
    (tmp_path / "wide.csv").write_text("\n".join(["state,a_x,u_x,to_state", *rows]))
    solution = cmg.solve(cmg.read_game(tmp_path / "wide.csv", discount=0.5))
    np.testing.assert_equal(reloaded(solution).profile, solution.profile)
    assert (tmp_path / "saved.json").stat().st_size < 1100**2
