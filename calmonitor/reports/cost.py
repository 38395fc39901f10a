"""What a fault costs, in words."""

from calmonitor.stats.forecaster.cost import Cost

_LEAST_SHARE_TOLD = 0.005


def cost_sentence(cost: Cost, when: str, subject: str = "A fit kept up to date") -> str:
    """`when` is a phrase such as "since 3 March 2026"."""
    return f"{subject} would have {saving(cost)} {when}."


def saving(cost: Cost) -> str:
    """To follow "would have" or "has"."""
    return f"cut log loss by {cost.share:.0%}" if cost.share > _LEAST_SHARE_TOLD else "saved next to no log loss"
