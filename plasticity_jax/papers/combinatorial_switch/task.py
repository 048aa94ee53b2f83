"""A table of objects, actions and rewards, for the trial-and-error learner."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import InputError, read_table, require, suggest
from plasticity_jax.papers.combinatorial_switch.checks import binary
from plasticity_jax.papers.combinatorial_switch.published import DATA

_REWARD = re.compile(r"reward[_ -]+", re.IGNORECASE)
_REMARK = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
_LABELS = ("object", "kind", "split", "correct_action")


class Task:
    """Objects with binary features, and the reward that each action on each object earns.

    Args:
        features: 0s and 1s, as `[object, feature]`.
        rewards: As `[object, action]`. A positive reward counts towards a total of 1, at which a
            cluster matures. Any negative one resets the clusters that caused it.
        held_out: For each object, whether it is kept for the test. If none is, the test is on
            the training objects.
        correct: The action that passes the test, for each object, by name or by number. By
            default, any action with that object's highest reward.
        objects, actions: Their names. By default they are numbered.

    >>> task = Task([[1, 0], [0, 1]], [[0.5, -1], [-1, 0.5]], actions=["left", "right"])
    >>> task.correct.tolist()
    [[True, False], [False, True]]
    """

    def __init__(
        self,
        features: ArrayLike,
        rewards: ArrayLike,
        *,
        held_out: ArrayLike | None = None,
        correct: Sequence[str | int] | None = None,
        objects: Sequence[str | int] | None = None,
        actions: Sequence[str | int] | None = None,
    ) -> None:
        self.features = binary(features, "features")
        n = len(self.features)
        try:
            self.rewards = np.asarray(rewards, float)
        except (TypeError, ValueError):
            raise InputError("rewards must be a table of numbers, as [object, action].") from None
        if self.rewards.ndim != 2 or len(self.rewards) != n or not self.rewards.size:
            raise InputError(f"rewards needs a row for each of {n} objects: {self.rewards.shape}.")
        self.objects = _names(objects, n, "objects")
        self.actions = _names(actions, self.rewards.shape[1], "actions")
        for row, column in np.argwhere(~np.isfinite(self.rewards))[:1]:
            place = f"action {self.actions[column]} on object {self.objects[row]}"
            raise InputError(f"The reward for {place} is {self.rewards[row, column]}.")
        held_out = np.zeros(n) if held_out is None else held_out
        require(np.shape(held_out) == (n,), f"held_out needs a flag for each of {n} objects.")
        held_out = binary(np.asarray(held_out)[:, None], "held_out")[:, 0]
        require(not held_out.all(), "Every object is held out, so there is none to train on.")
        self.train = np.flatnonzero(~held_out)
        self.test = np.flatnonzero(held_out) if held_out.any() else self.train
        self.correct = self.rewards == self.rewards.max(1, keepdims=True)
        if correct is not None:
            require(np.shape(correct) == (n,), f"correct needs an action for each of {n} objects.")
            self.correct = np.eye(len(self.actions), dtype=bool)[[*map(self._action, correct)]]

    def _action(self, action: str | int) -> int:
        if isinstance(action, int | np.integer) and 0 <= action < len(self.actions):
            return int(action)
        if action not in self.actions:
            raise InputError(f"There is no action {action!r}. {suggest(action, self.actions)}")
        return self.actions.index(str(action))

    @staticmethod
    def read(path: str | Path) -> "Task":
        """Read a CSV file or a spreadsheet with one row for each object.

        Each action has a column `reward_<action>`. Optional columns are `object` and `kind`
        (names), `split` (`train` or `test`) and `correct_action`. Any other is a binary feature,
        except `notes`, `comments` and `remarks`.
        """
        table = read_table(path, known=lambda name: _is_reward(name) or name.lower() in _LABELS)
        named = {name: table.find(name) for name in _LABELS}
        rest = [k for k in range(len(table.header)) if k not in named.values()]
        rewards = [k for k in rest if _is_reward(table.header[k])]
        features = [k for k in rest if k not in rewards and not _REMARK.fullmatch(table.header[k])]
        if not (rewards and features and len(table)):
            raise table.error("a task needs rows, feature columns, and columns reward_<action>.")
        text = {name: table.text(k) for name, k in named.items() if k is not None}
        splits = [x.lower() for x in text.get("split", ["train"] * len(table))]
        for row, split in enumerate(splits):
            if split not in ("train", "test"):
                raise table.error(f"write train or test, not {split!r}.", row, named["split"])
        actions = [_REWARD.sub("", table.header[k], count=1) for k in rewards]
        spelt = {action.lower(): action for action in actions}  # A header may be in capitals.
        correct = [spelt.get(x.lower(), x) for x in text.get("correct_action", ())]
        values = np.transpose([table.numbers(k) for k in features])
        for k, row in np.argwhere(~np.isin(values.T, (0, 1)))[:1].tolist():
            cell = table.text(features[k])[row]
            raise table.error(f"a feature must be binary (0 or 1), not {cell!r}.", row, features[k])
        return Task(
            values,
            np.transpose([table.numbers(k) for k in rewards]),
            held_out=[split == "test" for split in splits],
            correct=correct or None,
            objects=text.get("object"),
            actions=actions,
        )

    @staticmethod
    def apples_and_stones() -> "Task":
        """Return the task of Section 6: eat the apples, and push the stones off the table."""
        return Task.read(DATA / "apple_stone.csv")


def _is_reward(name: str) -> bool:
    return bool(_REWARD.match(name))


def _names(names: Sequence[str | int] | None, n: int, what: str) -> list[str]:
    names = [str(name) for name in (range(n) if names is None else names)]
    require(len(names) == n, f"There are {n} {what}, but {len(names)} names for them.")
    return names
