"""A challenger's comparison with the champion, in words."""

from calmonitor.stats.challenge import Challenge


def comparison_summary(result: Challenge, challenger: str, rows: str) -> str:
    """`challenger` starts the first sentence, and `rows` follows their number."""
    new, old = result.challenger, result.champion
    figures = (
        f"{challenger} is {'better' if result.better else 'not clearly better'} on {result.rows:,} {rows}: "
        f"once recalibrated, its log loss is {new.log_loss:.3f} against the champion's {old.log_loss:.3f} "
        f"({result.recalibrated_champion.log_loss:.3f} if recalibrated), "
        f"accuracy {new.accuracy:.1%} against {old.accuracy:.1%}."
    )
    if result.better:
        return figures
    if result.preferred == "challenger":
        return (
            f"{figures} Recalibrating the champion does as well, but only by reversing its answers, and such a fit is "
            "never published. If the labels are right, take the challenger."
        )
    if result.preferred == "champion":
        return f"{figures} The champion does as well as it stands, with no new recalibration."
    assert result.gain_over_recalibrated_interval, "a stored comparison keeps the words that it was given"
    low, high = result.gain_over_recalibrated_interval
    if round(high, 3) <= 0:
        return f"{figures} Recalibrating the champion does as well{', or better' if round(low, 3) < 0 else ''}."
    return (
        f"{figures} Recalibrating the champion does as well, as far as these rows can tell: the challenger's gain "
        f"over that is between {low:z.3f} and {high:.3f} (95%)."
    )
