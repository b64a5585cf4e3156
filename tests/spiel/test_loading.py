"""Game strings, and the recipes from which saved solutions rebuild their games."""

import json
import random

import pyspiel
import pytest

import cmg_spiel as cmg
from cmg_spiel.formats.saved.recipes import game_from_recipe, recipe_of
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.tabularizer.source import source_of
from tests.random_games import random_game
from tests.spiel.reference import assert_same_tables
from tests.spiel.scripted import Scripted


def test_a_markov_game_is_taken_as_it_is():
    game = random_game(0)
    assert as_markov_game(game) is game


@pytest.mark.parametrize(("text", "discount"), [("discount=0", 0), (" discount = 1e-3 , ", 0.001)])
def test_numbers_that_openspiel_itself_refuses_are_read(text, discount):
    assert as_markov_game(f"cmg_ipd({text})").discounts[0] == discount


@pytest.mark.parametrize(
    ("game", "message"),
    [
        ("cmg_warehose", "Did you mean 'cmg_warehouse'"),
        ("", "no game or file"),
        ("cmg_ipd(discont=0.5)", "Did you mean 'discount'"),
        ("tic_tac_toe(size=4)", "It takes none"),
        ("cmg_ipd(discount=high)", "must be a finite number"),
        ("cmg_ipd(reward=nan)", "must be a finite number"),
        ("cmg_ipd(horizon=2.5)", "must be a whole number"),
        ("cmg_ipd(information_state=1)", "true or false"),
        ("cmg_ipd(horizon=3", "brackets"),
        ("cmg_ipd(horizon=3))", "brackets"),
        ("cmg_ipd(0.5)", "must be name=value"),
        ("cmg_ipd(horizon=1,horizon=2)", "each name once"),
        ("repeated_game(stage_game=matrix_p,num_repetitions=3)", "Did you mean 'matrix_pd'"),
        ("pathfinding(grid=a)", "OpenSpiel cannot load pathfinding"),
        ("no/such/file.csv", r"file\.csv"),
        (None, "game must be a MarkovGame"),
    ],
)
def test_a_bad_game_is_explained(game, message):
    with pytest.raises(cmg.InputError, match=message):
        as_markov_game(game)


def test_mutated_game_strings_raise_only_our_error():
    rng, refused = random.Random(0), 0
    seeds = [
        "cmg_ipd(discount=0.5,horizon=3)",
        "cmg_iterated(stage_game=matrix_sh())",
        "cmg_pathfinding(grid=a./.A)",
    ]
    for _ in range(400):
        text = list(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(["", *"()=,.-e9 /é\0\n\ud800"])
        try:
            as_markov_game("".join(text))
        except cmg.InputError:
            refused += 1
    assert 200 < refused < 400


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (lambda: "cmg_ipd", {}),
        (lambda: pyspiel.load_game("cmg_ipd", {"sucker": -1e-20 / 3, "horizon": 3}), {}),
        (lambda: "cmg_warehouse", {"discount": (0.5, 0.25)}),
        (lambda: cmg.tabularize("cmg_warehouse"), {"discount": 0.5}),
        (lambda: "cmg_iterated(stage_game=blotto(coins=2,fields=2))", {}),
        (lambda: "catch(rows=3)", {"on_terminal": "restart", "discount": 0.5}),
        (lambda: "pathfinding(grid=a.\n.A)", {}),
        (lambda: "repeated_game(stage_game=matrix_pd(),num_repetitions=5)", {}),
    ],
)
def test_a_recipe_rebuilds_the_same_game(game, settings):
    markov = cmg.tabularize(game(), **settings)
    again = game_from_recipe(json.loads(json.dumps(recipe_of(markov))))
    assert_same_tables(again, markov)
    assert source_of(again).game.get_parameters() == source_of(markov).game.get_parameters()


def test_games_without_a_recipe(tmp_path):
    path = tmp_path / "game.nfg"
    path.write_text('NFG 1 R "x" { "a" "b" } { 2 2 }\n\n1 1 0 0 0 0 2 2\n')
    for game in [
        random_game(0),
        cmg.to_spiel(random_game(0)),
        cmg.tabularize("catch", state_key=str),
        pyspiel.create_repeated_game("matrix_pd", {"num_repetitions": 5}),
        pyspiel.load_game("test_corridor", {"note": "a, b"}),
        Scripted(),
        path,
        f"nfg_game(filename={path})",
        f"cmg_iterated(stage_game={path})",
    ]:
        assert recipe_of(as_markov_game(game)) is None


@pytest.mark.parametrize(
    "recipe",
    [
        None,
        {"game": 3},
        {"game": "cmg_file(path=game.csv)"},
        {"game": "cmg_ipd", "discount": {}},
        {"game": "cmg_ipd", "on_terminal": []},
        {"game": "cmg_ipd", "max_states": "many"},
    ],
)
def test_a_malformed_recipe_is_refused(recipe):
    with pytest.raises(cmg.InputError):
        game_from_recipe(recipe)


@pytest.mark.parametrize("outer", ["misere(game=", "cmg_iterated(stage_game="])
def test_a_string_that_is_nested_very_deeply_is_refused(outer):
    with pytest.raises(cmg.InputError, match="nests more than 20 games"):
        cmg.tabularize(outer * 1500 + "matrix_pd" + ")" * 1500)
