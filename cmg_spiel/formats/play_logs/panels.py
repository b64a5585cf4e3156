"""Reads a panel of a population: a row for each player and period, with their own state.

The rivals are the other rows of the market and period, and the players who have no row.
"""

from collections.abc import Mapping

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import MISSING, Log
from cmg_spiel.formats.play_logs.indices import read_actions, read_label_indices
from cmg_spiel.formats.play_logs.periods import read_periods
from cmg_spiel.formats.play_logs.rows import WORLD_STEP, LogRows, PanelSteps
from cmg_spiel.formats.sheets.sheet import first_row_with_same_keys, group_ids_by_keys
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import UNKNOWN, LabelLookup
from cmg_spiel.model.naming.names import value_to_name
from cmg_spiel.model.naming.spelling import canonical_numeral
from cmg_spiel.model.populations.game import population_tables_of
from cmg_spiel.model.populations.roles import values_by_role


def read_panel_rows(log: Log, game: MarkovGame) -> LogRows:
    """Returns the views and actions of a panel's rows, with each player's next own state.

    Raises:
        InputError: It lists the panel's faults, with their row numbers.
    """
    if names_of(game).steps:
        raise InputError("A panel is read for a population without a finite horizon.")
    return _PanelReader(log, game).read()


class _PanelReader:
    """Puts a panel's rows into the `n` places of each *moment*, which is a market in a period."""

    def __init__(self, log: Log, game: MarkovGame) -> None:
        self._log, self._game, self._rules = log, game, population_tables_of(game).rules
        self._words, self._views, self._sheet = self._rules.words, self._rules.views, log.sheet
        self._sizes = np.bincount(self._words.role_of_players)
        self._absent = self._absent_states()

    def _own_labels(self, role: int) -> tuple[Array, LabelLookup]:
        """Returns the indices of a role's own states, and a lookup among those."""
        (owns,) = np.nonzero(np.equal(self._views.layout.roles, role))
        names, values = self._words.world_and_own_state_names[1], self._words.owns
        return owns, LabelLookup("own state", [names[k] for k in owns], [values[k] for k in owns])

    def _absent_states(self) -> Array:
        """Returns each role's own state of a player without a row, or -1 if there is none."""
        given, found = [self._log.absent] * len(self._sizes), []
        if isinstance(self._log.absent, Mapping):
            given = values_by_role("absent", self._log.absent, self._words.roles)
        for role, state in enumerate(given):
            owns, labels = self._own_labels(role)
            if (index := labels.find(state, may_be_index=False)) == UNKNOWN and state is not None:
                raise InputError(f"In absent, {labels.complaint(state)}")
            is_state = index != UNKNOWN and (
                state is not None or self._views.layout.gone[owns[index]]
            )
            found.append(owns[index] if is_state else UNKNOWN)
        return np.array(found)

    def _indices(self, name: str, labels: LabelLookup, rows: Array) -> Array:
        """Returns the index of each row's label in the column `name`; 0 if there is only one."""
        if column := self._log.columns.get(name):
            return read_label_indices(self._sheet, column, labels, (), rows)
        if len(labels.names) > 1:
            raise InputError(
                f"{self._sheet.path} needs a column {name}. For another title, pass read_play(..., "
                f"columns={{{name!r}: 'title'}})."
            )
        return np.where(rows, 0, UNKNOWN)

    def _read_cells(self) -> tuple[Array, Array, Array, Array]:
        """Returns each row's role, own state, world and action. Without a player those are -1."""
        log, words, ids = self._log, self._words, self._log.columns["player"]
        is_blank = ids.rows_matching(MISSING.fullmatch)
        for column in filter(None, [log.columns.get("own")]):
            is_blank &= column.rows_matching(MISSING.fullmatch)
        self._sheet.add_faults_where(
            ids.rows_matching(MISSING.fullmatch) & ~is_blank, lambda _: f"{ids.title} is missing"
        )
        names = words.roles or [None]
        roles = self._indices(
            "role", LabelLookup("role", list(map(value_to_name, names)), names), ~is_blank
        )
        owns = np.full(len(roles), UNKNOWN)
        for role in range(len(names)):
            states, labels = self._own_labels(role)
            found = np.append(states, UNKNOWN)[self._indices("own", labels, roles == role)]
            owns = np.where(roles == role, found, owns)
        labels = LabelLookup("world", words.world_and_own_state_names[0], words.worlds)
        worlds, actions = self._indices("world", labels, np.ones(len(roles), bool)), 0 * roles - 1
        if "action" in log.columns:
            actions = read_actions(log, "action", self._game, np.where(is_blank, -1, 0))
        return roles, owns, worlds, actions

    def read(self) -> LogRows:
        log, sheet, views = self._log, self._sheet, self._views
        roles, owns, worlds, actions = self._read_cells()
        rows = LogRows(log, [], np.ones(len(roles)), is_mirrored=False)
        periods = read_periods(sheet, log.keys["period"])
        series = rows.codes("session", "market", "episode")
        moments, first_rows, follows = self._number_moments(series, periods.astype(np.int64))
        ids = group_ids_by_keys(
            series, roles + 1, log.columns["player"].names(canonical_numeral).codes
        )
        twins = first_row_with_same_keys(moments, ids)
        for name, values, firsts in (
            ("world", worlds, first_row_with_same_keys(moments)),
            (
                "own state or action for the same player",
                owns * views.num_actions + owns + actions,
                twins,
            ),
        ):
            self._report(values != values[firsts], f"the period has another {name} in row ", firsts)
        (kept,) = np.nonzero((twins == np.arange(len(twins))) & (roles >= 0))
        kept = kept[np.lexsort((roles[kept], moments[kept]))]
        keys = moments[kept] * len(self._sizes) + roles[kept]
        places = np.arange(len(kept)) - keys.searchsorted(keys)
        sheet.add_faults_where(
            places >= self._sizes[roles[kept]],
            lambda k: (
                f"the period has more than the game's {self._sizes[roles[kept[k]]]} such players"
            ),
            kept,
        )
        sheet.raise_faults()
        places += self._words.role_of_players.searchsorted(roles[kept])
        held = np.full((len(first_rows), views.players), UNKNOWN)
        held[moments[kept], places] = kept
        states = np.where(held >= 0, owns[held], self._absent[self._words.role_of_players])
        by_moment = np.full(len(held), UNKNOWN if views.num_worlds > 1 else 0)
        by_moment[moments] = worlds
        seen = self._views_of(states, by_moment, first_rows)
        # Where those who stay out have no rows, the rows of those who do not are a biased sample.
        is_selected = (held < 0).any() & np.isin(owns, self._absent)
        taken = np.where((held >= 0) & ~is_selected[held], actions[held], UNKNOWN)
        following = self._next_states(held, ids, states, follows, first_rows)
        by_row = np.full((3, len(roles)), UNKNOWN)
        by_row[:, kept] = seen[moments[kept], places], places, taken[moments[kept], places]
        is_step = (seen >= 0) & follows[:, None] & views.is_playing[seen]
        # The world is one more column, with the view of the first place.
        next_worlds = np.roll(by_moment, -1)
        is_moving = (seen[:, 0] >= 0) & follows & (next_worlds >= 0) & (views.num_worlds > 1)
        is_step = np.c_[is_step, is_moving]
        columns = (
            (seen, seen[:, 0]),
            (taken, np.full(len(held), WORLD_STEP)),
            (following, next_worlds),
        )
        at = is_step.nonzero()[0]
        steps = PanelSteps(first_rows[at], at, *(np.column_stack(x)[is_step] for x in columns))
        return rows._replace(seen=[(by_row[0], by_row[1], by_row[2])], panel=steps)

    def _report(self, is_faulty: Array, text: str, others: Array) -> None:
        """Records for each faulty row the fault `text`, followed by the number of another row."""
        numbers = self._sheet.row_numbers
        self._sheet.add_faults_where(is_faulty, lambda row: f"{text}{numbers[others[row]]}")

    def _number_moments(self, series: Array, periods: Array) -> tuple[Array, Array, Array]:
        """Numbers the moments by market and period, and returns that of each row.

        From its first row on, a market has a moment in each period that its session has a row for,
        since one without rows is empty. The other results give for each moment a row of its market,
        and whether the next moment is that market's next period.
        """
        sessions, can_be_empty = self._log.group_ids("session"), self._absent.min() >= 0
        order, calendars = np.lexsort((periods, series)), dict[int, Array]()
        moments, firsts, times, count = np.empty(len(order), int), [], [], 0
        longest_gap, silences = 0, np.zeros(len(order), int)
        for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
            own = periods[rows]
            if (session := sessions[rows[0]]) not in calendars:
                calendars[session] = np.unique(periods[sessions == session])
            listed = calendars[session] if can_be_empty else np.unique(own)
            listed = listed[listed >= own[0]]
            places = listed.searchsorted(own)
            longest_gap = max(longest_gap, np.diff(places).max(initial=0) - 1)
            silences[rows[-1]] = len(listed) - 1 - places[-1]
            moments[rows], count = count + places, count + len(listed)
            firsts.append(rows[own.searchsorted(listed).clip(max=len(own) - 1)])
            times.append(np.append(np.diff(listed) == 1, False))
        # A silence at the end is taken for an empty market only if others came back from as long.
        self._sheet.add_faults_where(
            silences > longest_gap,
            lambda _: (
                "its market has no later rows, though others have. If it was empty, add a row for "
                "its last period, with no player and no own state. If it was no longer observed, "
                "add a column session that holds each market's last observed period"
            ),
        )
        return moments, np.concatenate(firsts), np.concatenate(times)

    def _views_of(self, states: Array, worlds: Array, first_rows: Array) -> Array:
        """Returns the view in each place of each moment, or -1 where the world is not known."""
        layout, sheet = self._views.layout, self._sheet
        sheet.add_faults_where(
            (states < 0).any(axis=1),
            lambda _: (
                "the period has fewer rows than the game has players. Say in which state "
                "the others are, as in read_play(..., absent=0)"
            ),
            first_rows,
        )
        sheet.raise_faults()
        groups = np.sort(np.take(layout.groups, states))
        sheet.add_faults_where(
            (groups != np.arange(len(layout.sizes)).repeat(layout.sizes)).any(axis=1),
            lambda _: "the period has other numbers of each type of player than the game's start",
            first_rows,
        )
        sheet.raise_faults()
        seen = self._views.views_of_all_players(worlds.clip(min=0), states)
        return np.where(worlds[:, None] < 0, UNKNOWN, seen)

    def _next_states(
        self, held: Array, ids: Array, states: Array, follows: Array, first_rows: Array
    ) -> Array:
        """Returns the own state that each place of each moment has in the next one.

        An id that is new takes a place without a row, or as a newcomer that of an id that is gone.

        Args:
            held: The row in each place of each moment, or -1.
        """
        roles, players = self._words.role_of_players, np.where(held >= 0, ids[held], UNKNOWN)
        later, later_states = np.roll(players, -1, axis=0), np.roll(states, -1, axis=0)
        keys = np.arange(len(held))[:, None] * (ids.max() + 2)
        order = (later_keys := (keys + later).ravel()).argsort()
        found = order[later_keys[order].searchsorted(keys + players).clip(max=len(order) - 1)]
        stays = (players >= 0) & (later_keys[found] == keys + players)
        following = np.where(stays, later_states.take(found), self._absent[roles])
        is_new = later >= 0
        is_new.put(found[stays], False)
        newcomers = np.array(self._rules.newcomers)
        is_replaced = ((newcomers >= 0) & (newcomers != self._absent))[roles]
        is_free = np.where(is_replaced, (players >= 0) & ~stays, players < 0)
        for role in range(len(self._sizes)):
            new, free = (each & (roles == role) & follows[:, None] for each in (is_new, is_free))
            self._sheet.add_faults_where(
                new.sum(axis=1) > free.sum(axis=1),
                lambda _: "more players are new in the next period than the game has free places",
                first_rows,
            )
            self._sheet.raise_faults()
            following[free & (free.cumsum(axis=1) <= new.sum(axis=1)[:, None])] = later_states[new]
        return following
