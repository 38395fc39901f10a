"""What the two studies share: their settings, the way from a signal to a new champion, and the results page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from calmonitor import InputError, Monitor
from models.case_study.networks import Recipe
from models.case_study.site import Site
from models.cifar import Images

# The paper's 2,500 and 3,500 of the 10,000 test images.
_REFERENCE_SHARE, _BEFORE_SHARE = 0.25, 0.35
FALSE_ALARM_COLUMNS = ("Steps", "Signalled (95% interval)", "Promised")
DELAY_COLUMNS = ("Median delay", "10% to 90%", "Signalled (95% interval)")


@dataclass(frozen=True)
class Study:
    training: Images
    test: Images
    recipe: Recipe
    shuffles: int
    seed: int

    @property
    def reference(self) -> int:
        return round(_REFERENCE_SHARE * len(self.test))

    @property
    def before(self) -> int:
        """Steps before the change."""
        return round(_BEFORE_SHARE * len(self.test))


@dataclass
class Results:
    """A Markdown page."""

    blocks: list[str] = field(default_factory=list)

    def add(self, *blocks: str) -> None:
        self.blocks += blocks

    def table(self, heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.add("\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows]))

    def publish(self, folder: Path) -> None:
        text = "\n\n".join(self.blocks) + "\n"
        (folder / "results.md").write_text(text, encoding="utf-8")
        print(f"\n{text}\nThis page and the pictures are in {folder}.")


def first_signal(monitor: Monitor) -> str:
    """Of the current epoch."""
    open_reviews = [review for review in monitor.reviews() if review.open]
    return f"`{open_reviews[0].chart}` signalled at step {open_reviews[0].step:,}" if open_reviews else "no signal"


def retrain_and_promote(site: Site, monitor: Monitor, further: Images, results: Results) -> bool:
    """Show the open review and retrain. If the challenger is better, promote it and monitor `further` drifted images.

    Returns whether it came to that.
    """
    number = monitor.status().open_review
    if number is None:
        results.add("No chart signalled, so there was nothing to review.")
        return False
    site.command("review", "show", str(number))
    review = monitor.reviews()[-1]
    results.add("\n>\n".join(f"> {sentence}" for sentence in [review.verdict, *review.findings]))
    try:
        site.command("review", "resolve", str(number), "retrain")
    except InputError as error:
        results.add(str(error))
        return False
    retraining = monitor.reviews()[-1].retraining
    comparison = retraining and retraining["comparison"]
    assert comparison
    results.add(comparison["summary"])
    if not comparison["better"]:
        results.add("It was not promoted.")
        return False
    site.command("review", "promote", monitor.name)
    site.feed(monitor.name, further)
    results.add(f"It was promoted. On {len(further):,} more drifted images: {first_signal(monitor)}.")
    return True
