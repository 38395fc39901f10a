"""The calibration CUSUM of Franck, Driscoll, Szajnfarber and Woodall."""

from numbers import Real
from typing import Literal, Self, cast

from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import RAREST_FALSE_ALARM, ChartDesign, ChartSpec
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.statistic import Trace
from calmonitor.stats.log_odds import checked_rows
from calmonitor.stats.recalibration.families import Recalibration
from calmonitor.stats.recalibration.interface import Fit


class CalibrationCusum:
    """A chart that signals when probabilities stop being calibrated.

    It is tuned to the alternative g = LLO(p; δ, γ). A prediction weighs log(g/p) if the event happens and
    log((1 − g)/(1 − p)) if not; W_t sums the weights of time point t; S_t = max(0, S_{t−1} + W_t). The chart signals
    when S_t is above h_t, the smallest limit with P(S_t > h_t | calibrated, no signal so far) ≤ α. It does not reset.

    Args:
        delta, gamma: The alternative. δ = 2: the event's odds have doubled. γ = ½: the model is overconfident.
        alpha: The chance of a false alarm per time point.
        reference: The fit that `p` came from, if any. The limits then allow for its estimation error, and the chart
            refines the fit from the older half of the stream until its first signal. Left out, they are the paper's.
        limits: "monte_carlo" simulates the limits as the paper does, from `draws` paths and `seed`, in place of
            computing them.

    Examples:
        >>> chart = CalibrationCusum(delta=1, gamma=0.5, alpha=1e-3)
        >>> chart.update([0.99] * 6, [1, 1, 0, 0, 0, 0]).signal.tolist()
        [False, False, False, True, True, True]
    """

    def __init__(
        self,
        *,
        delta: float,
        gamma: float,
        alpha: float,
        reference: Recalibration | None = None,
        limits: Literal["computed", "monte_carlo"] = "computed",
        draws: int | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(alpha, Real) or not 1 / RAREST_FALSE_ALARM <= alpha <= 0.5:
            raise InputError(
                f"alpha is {alpha!r}. Give the chance of a false alarm per time point, from 1e-15 to 0.5, such as 1e-5."
            )
        if limits not in ("computed", "monte_carlo"):
            raise InputError(f"limits is {limits!r}. Choose computed or monte_carlo.")
        if limits == "monte_carlo" and reference is not None:
            raise InputError("monte_carlo limits don't allow for a reference's error. Leave one of the two out.")
        design = ChartDesign(
            false_alarm_every=min(1 / float(alpha), RAREST_FALSE_ALARM),
            charts=(ChartSpec("cusum", delta, gamma),),
            limits="monte_carlo" if limits == "monte_carlo" else "allow_for_error",
            draws=draws,
            seed=seed,
        )
        self._charts: ChartSet = ChartSet(design, cast(Fit | None, reference), per_time_point=True)

    def update(self, p: ArrayLike, y: ArrayLike, *, sizes: ArrayLike | None = None, log_odds: bool = False) -> Trace:
        """Chart more predictions, going on from the last call.

        Args:
            p: Probabilities of the event in time order, shape (n,). An exact 0 or 1 counts as 1e-16 away from it.
            y: 1 where the event happened and 0 where not, shape (n,).
            sizes: How many predictions each time point has. One each if left out.
            log_odds: `p` holds log odds.

        Returns:
            `.statistic`, `.limit` and `.signal`, each with an entry per time point.

        Examples:
            >>> chart = CalibrationCusum(delta=2, gamma=1, alpha=1e-3)
            >>> chart.update([0.5] * 4, [1, 1, 1, 0], sizes=[2, 2]).statistic.round(3).tolist()
            [0.575, 0.458]
        """
        (trace,) = self._charts.update(*checked_rows(p, y, log_odds=log_odds), sizes=sizes)
        return Trace(trace.statistic, trace.limit, trace.signal)

    def to_bytes(self) -> bytes:
        """The whole state, of bounded size. A chart restored from it goes on with the same values, bit for bit.

        Examples:
            >>> chart = CalibrationCusum(delta=2, gamma=1, alpha=1e-3)
            >>> CalibrationCusum.from_bytes(chart.to_bytes()).to_bytes() == chart.to_bytes()
            True
        """
        return self._charts.to_bytes()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        """The chart that `to_bytes` saved, in this version of calmonitor or an earlier one.

        Examples:
            >>> chart = CalibrationCusum(delta=2, gamma=1, alpha=1e-3)
            >>> chart.update([0.5], [1]).statistic.round(3).tolist()
            [0.288]
            >>> CalibrationCusum.from_bytes(chart.to_bytes()).update([0.5], [1]).statistic.round(3).tolist()
            [0.575]
        """
        chart = cls.__new__(cls)
        chart._charts = ChartSet.from_bytes(stored)
        if list(chart._charts.charts) != ["cusum"]:
            raise InputError("These bytes hold a monitor's charts. Give what CalibrationCusum.to_bytes() returned.")
        return chart
