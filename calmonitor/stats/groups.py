"""Rows that belong together. One member, drawn at random, stands for its group, whatever ties it to the others."""

import numpy as np

from calmonitor.stats.log_odds import Integers

# A group that returns after this many others counts as new. No chart climbs for so long that the two would meet.
GROUPS_REMEMBERED = 2**15
GROUP_IS_CHARTED = "another row of its group is charted"


def draw_from_groups(groups: Integers, each: int = 1) -> Integers:
    """The indices, in order, of `each` rows of every group. A smaller group's rows are taken in turn, and again.

    The draw is seeded by the groups themselves, so it is repeatable and never depends on an outcome.
    """
    random = np.random.default_rng([len(groups), int(np.bitwise_xor.reduce(groups)) % 2**32])
    order = np.lexsort((random.random(len(groups)), groups))
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    return np.sort(order[starts[:, None] + np.arange(each) % sizes[:, None]], axis=None)


def draw_from_new_groups(groups: Integers, seen: Integers) -> tuple[Integers, Integers]:
    """The index of one row of each group that is not in `seen`, and the groups to remember now."""
    rows = draw_from_groups(groups)
    rows = rows[~np.isin(groups[rows], seen)]
    return rows, np.append(seen, groups[rows])[-GROUPS_REMEMBERED:]
