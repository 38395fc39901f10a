"""The images of a reference folder, with the labels that their folders and tables give them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from calmonitor.config.monitor import MonitorSettings
from calmonitor.errors import InputError, redact
from calmonitor.inputs import batches
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.image_names import loose_name
from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.table_rows import extras_of, outcome_of, read_rows
from calmonitor.state.documents import Extras


class LabelledImage(NamedTuple):
    path: str
    label: int
    """Its place in `classes`, or -1 where only the outcome is known."""
    outcome: int
    extras: Extras | None = None


def labelled_images(settings: MonitorSettings, folder: Folder) -> tuple[list[LabelledImage], dict[str, str]]:
    """In the order of their paths. Also, for each item that is left out, the reason."""
    assert settings.classes
    contents = batches.sort_out(folder, batches.TOP, folder.all_files(), settings.classes, is_reference=True)
    labelled = {
        image.path: LabelledImage(
            image.path, index, outcome_of(settings.classes[index], settings.classes, settings.event)
        )
        for image in contents.images
        if (index := contents.class_of(image)) is not None
    }
    left_out = dict(contents.rejected)
    metadata: dict[str, Extras] = defaultdict(dict)
    for table in contents.tables:
        for row in _rows_of_images(settings, folder, table, contents.images, left_out):
            metadata[row.path] |= row.extras or {}
            if row.outcome >= 0:
                labelled[row.path] = row
    if not labelled:
        found = next(iter(left_out.values()), f"It has {len(contents.images):,} images.")
        raise InputError(
            f"`reference` is {redact(folder.location)}, which has no labelled images. {found} Put them in folders "
            f"named after `classes` (such as {settings.classes[0]}/), or beside a table with columns id and label."
        )
    left_out |= {image.path: "It has no label." for image in contents.images if image.path not in labelled}
    return [labelled[path]._replace(extras=metadata[path] or None) for path in sorted(labelled)], left_out


def _rows_of_images(
    settings: MonitorSettings, folder: Folder, table: File, images: list[File], left_out: dict[str, str]
) -> Iterator[LabelledImage]:
    """The outcome is negative with no label. Rows that have no one image go in `left_out`."""
    scope, paths, by_name = (
        batches.scope_of(table.path),
        {image.path for image in images},
        defaultdict[str, list[str]](list),
    )
    for path in paths:
        by_name[loose_name(path)] += [path] if path.startswith(scope) else []
    for rows in read_rows(settings, folder.url(table.path), "labels", beside_images=True, is_reference=True):
        stop_at_problems(folder.url(table.path), rows)
        for index, (text, extras) in enumerate(zip(rows.ids or (), extras_of(rows), strict=True)):
            place = f"{table.path}, row {rows.numbers[index]}"
            try:
                image = batches.image_id(text, folder, may_be_address=rows.has_addresses)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            matches = [path for path in batches.candidate_paths(scope, image) if path in paths][:1]
            if len(matches := matches or batches.likeliest_images(image, by_name[loose_name(image)])) != 1:
                left_out[place] = f"{text} matches {len(matches)} images."
            else:
                yield LabelledImage(matches[0], int(rows.labels[index]), int(rows.outcomes[index]), extras)


def stop_at_problems(url: str, rows: Rows) -> None:
    """Everything after rests on the reference, so a wrong row in it must be fixed rather than set aside."""
    if rows.problems:
        raise InputError(
            f"{redact(url)}, row {rows.problems[0].number}: {rows.problems[0].message}. Fix or remove the row."
        )
