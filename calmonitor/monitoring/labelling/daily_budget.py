"""`per_day`: what share of the waiting rows a run may pick.

Requests are earned steadily, up to a day's worth, and no day (UTC) gets more than its number. A run picks at the rate
that would spend `per_day` on the last day's rows, so that rows have like chances at any hour. If too little has been
earned for that, its rows wait for a later run.
"""

from dataclasses import replace

from calmonitor.state.documents import DailyBudget

DAY = 86_400
_HOUR = 3600
_LEAST_AFFORDED = 0.5  # Of a run's fair number of requests. Rows picked with a tiny chance swamp every weighted figure.


def accrued(budget: DailyBudget | None, now: float, per_day: int, made_today: int, waiting: int) -> DailyBudget:
    """The daily labelling budget brought up to `now`: it earns `per_day` requests a day, and logs the rows that came.

    `made_today` requests count against today's limit. `waiting` is the number of predictions yet to be drawn from.
    """
    budget = budget or DailyBudget(now, per_day, [], 0)
    earned = min(budget.earned + per_day * max(now - budget.at, 0) / DAY, max(per_day - made_today, 0))
    # A little less than a day, so that yesterday's run at this hour is left out.
    arrivals = [(at, rows) for at, rows in budget.arrivals if at > now - DAY + _HOUR]
    at, rows = arrivals.pop() if arrivals and arrivals[-1][0] > now - _HOUR else (now, 0)
    return DailyBudget(now, earned, [*arrivals, (at, rows + max(waiting - budget.waiting, 0))], waiting)


def allowed(budget: DailyBudget, per_day: int) -> tuple[float, float]:
    """The share of undecided predictions to pick for labelling now (0 if too little is earned), and a cap on picks."""
    a_day = max(sum(rows for _, rows in budget.arrivals), budget.waiting)
    wanted = budget.waiting * min(per_day / a_day, 1)
    requests = min(wanted, budget.earned) if budget.earned >= _LEAST_AFFORDED * wanted else 0
    return requests / budget.waiting, budget.earned


def after_draw(budget: DailyBudget, rows: int, chances: float) -> DailyBudget:
    """The budget after drawing from so many `rows`. `chances`, their summed chance of being picked, is what it cost."""
    return replace(budget, earned=max(budget.earned - chances, 0), waiting=budget.waiting - rows)
