"""What `status` says of keeping the fit up to date: what that would save or, with `adapt`, what it has done."""

from typing import TypedDict

import sqlalchemy as sa

from calmonitor.reports.cost import cost_sentence, movement, saving
from calmonitor.reports.wording import counted, format_time, iso_time
from calmonitor.state import recalibrations
from calmonitor.state.rows import EpochRow
from calmonitor.stats.recalibration.adjustment import no_adjustment


class CostStatus(TypedDict):
    """`share` is of the log loss, and is 0 or less where nothing would have been saved."""

    share: float
    since: str
    summary: str


class AdaptationStatus(TypedDict):
    """The served log odds are `shifts` + `scale` × those of the epoch's fit. `gain` is a share of its log loss."""

    shifts: list[float]
    scale: float
    gain: float
    paused: bool
    summary: str


def cost_status(epoch: EpochRow) -> CostStatus | None:
    if epoch.progress.adaptation or not (epoch.progress.cost and (lately := epoch.progress.cost.lately)):
        return None
    cost, since = lately
    day = format_time(since - since % 86_400)
    return CostStatus(share=cost.share, since=iso_time(since), summary=cost_sentence(cost.share, f"since {day}"))


def adaptation_status(connection: sa.Connection, epoch: EpochRow) -> AdaptationStatus | None:
    if (adaptation := epoch.progress.adaptation) is None:
        return None
    served = recalibrations.as_served(connection, epoch)
    origin = served.origin.partition(",")[0] if served.fit else "the probabilities as given"
    if served.adjustment is None:
        adjustment, summary = (
            no_adjustment(epoch.design.charts.scores_a_row),
            f"`adapt` has not moved the fit from {origin}.",
        )
    else:
        adjustment = served.adjustment
        summary = f"`adapt` has moved the fit away from {origin}: {movement(adjustment, served.classes)}. "
        summary += f"It has {saving(adaptation.saved.share)}"
        summary += f", and absorbed {counted(absorbed, 'signal')}." if (absorbed := epoch.progress.absorbed) else "."
    if adaptation.paused_for:
        summary += f" It is learning nothing, as {adaptation.paused_for}."
    return AdaptationStatus(
        shifts=adjustment[:-1].tolist(),
        scale=1 + float(adjustment[-1]),
        gain=adaptation.saved.share,
        paused=bool(adaptation.paused_for),
        summary=summary,
    )
