"""Batches of images: which files they hold, and what their folders say about the classes."""

import difflib
import hashlib
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from calmonitor.errors import InputError
from calmonitor.inputs.folders import File, Folder
from calmonitor.inputs.image_names import IMAGE_SUFFIXES, closest, is_address, loose_name, parts_of
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.formats.file_names import holds_json_lines, is_note, is_table, is_unfinished, may_be_table
from calmonitor.inputs.tables.values.labels import class_index, outside_name
from calmonitor.stats.outside import UNSURE_NAME

# The batch made of loose files and class folders at the top of the inbox.
TOP = "."
_NOTES = (".md", ".txt", ".json", ".xml", ".yaml", ".yml", ".log", ".html", ".pdf", ".xmp", ".md5", ".sha256")
_ROBOFLOW_LABELS = "_classes.csv"
_MOST_OPENED = 50  # Of a batch's files whose names don't say what they are. On an object store each costs a request.


@dataclass
class Contents:
    images: list[File] = field(default_factory=list)
    tables: list[File] = field(default_factory=list)
    rejected: dict[str, str] = field(default_factory=dict)
    """Path -> why it can't be used."""
    folder_classes: dict[str, int] = field(default_factory=dict)
    outside_folders: dict[str, str] = field(default_factory=dict)
    """Those beside class folders that name a class which the model doesn't have, with that name."""
    unfinished: list[File] = field(default_factory=list)
    held: bool = False

    def hold(self, reason: str) -> None:
        """Take nothing from the batch for now."""
        waiting = [file.path for file in (*self.images, *self.tables)]
        self.rejected |= dict.fromkeys(waiting, f"{reason} The whole batch waits until then.")
        self.images, self.tables, self.held = [], [], True

    def class_of(self, image: File) -> int | None:
        return self.folder_classes.get(image.path.rpartition("/")[0])

    def label_of(self, image: File, classes: Sequence[str]) -> str | None:
        """The name that its folder gives it, which may be none of the `classes`."""
        index = self.class_of(image)
        return self.outside_folders.get(image.path.rpartition("/")[0]) if index is None else classes[index]


class ImageInbox:
    """Each folder at the top is a batch, unless it is itself a class folder."""

    def __init__(self, folder: Folder, classes: Sequence[str]) -> None:
        self.folder = folder
        subfolders = folder.subfolders()
        self._top_classes = [name for name in subfolders if self._is_class_folder(name, classes)]
        if present := {class_index(name, classes) for name in self._top_classes}:
            self._top_classes += [
                name
                for name in subfolders
                if class_index(name, classes) is None and _misspelt_class(name, classes, present)
            ]
        self.batches = [TOP, *(name for name in subfolders if name not in self._top_classes)]

    def files(self, batch: str) -> list[File]:
        return [
            file
            for part in (("", *self._top_classes) if batch == TOP else (batch,))
            for file in self.folder.files(part)
        ]

    def _is_class_folder(self, name: str, classes: Sequence[str]) -> bool:
        """A batch may be called `7` where a class is too. It then shows by its own class folders or labels table."""
        return class_index(name, classes) is not None and not any(
            _is_table(file) or _folder_class(file.path.rpartition("/")[0].partition("/")[2], classes) is not None
            for file in self.folder.files(name)
        )


def may_be_image(file: File) -> bool:
    return file.suffix in IMAGE_SUFFIXES or not ("." in file.name or is_note(file) or is_unfinished(file))


def batch_signature(batch: str, files: Sequence[File]) -> str:
    """Changes whenever a file is added, removed or written to, but not when the batch is renamed."""
    lines = sorted(f"{within(batch, file.path)}\0{file.signature}" for file in files)
    return hashlib.sha256("\n".join(lines).encode(errors="surrogatepass")).hexdigest()[:32]


def sort_out(
    root: Folder, batch: str, files: Sequence[File], classes: Sequence[str], *, is_reference: bool = False
) -> Contents:
    """A file with no suffix is taken for an image, as object stores often have them. Decoding it will tell."""
    contents, unclear = Contents(), []
    for file in files:
        if file.problem:
            contents.rejected[file.path] = file.problem
        elif not file.path.isascii() and re.search("[\ud800-\udfff]", file.path):
            contents.rejected[file.path] = "Its name is not valid UTF-8. Rename it."
        elif file.suffix in IMAGE_SUFFIXES:
            contents.images.append(file)
        elif _is_table(file):
            contents.tables.append(file)
        elif is_unfinished(file):
            contents.unfinished += [file] if file.size and file.suffix not in _NOTES and not is_note(file) else []
        elif not is_note(file):
            unclear.append(file)
    # A table is larger than the sidecar of one image.
    opened = sorted(unclear, key=lambda file: -file.size)[:_MOST_OPENED]
    tables = {file for file in opened if holds_json_lines(root, file)}
    for file in unclear:
        if file in tables:
            contents.tables.append(file)
        elif may_be_image(file):
            contents.images.append(file)
        elif file.suffix not in _NOTES:
            contents.rejected[file.path] = (
                "It is not a kind of image or table that calmonitor reads. Convert or remove it."
            )
    folders = {image.path.rpartition("/")[0] for image in contents.images}
    for folder in folders:
        if (index := _folder_class(within(batch, folder), classes)) is not None:
            contents.folder_classes[folder] = index
    _sort_out_strangers(contents, folders, classes, is_reference=is_reference)
    if closed := next((file.problem for file in files if file.path.endswith("/")), None):
        contents.hold(closed)
    return contents


def _sort_out_strangers(contents: Contents, folders: set[str], classes: Sequence[str], *, is_reference: bool) -> None:
    """A folder beside class folders claims a class too."""
    beside = defaultdict(set)
    for folder in contents.folder_classes:
        for parent, name in _ancestry(folder):
            if (index := class_index(name, classes)) is not None:
                beside[parent].add(index)
    for folder in sorted(folders - contents.folder_classes.keys()):
        parent, name = next(((parent, name) for parent, name in _ancestry(folder) if parent in beside), ("", ""))
        stranger = posixpath.join(parent, name)
        if meant := name and _misspelt_class(name, classes, beside[parent]):
            # Charting the batch without one of its classes would look like drift.
            contents.hold(f"The folder {stranger} is not one of `classes`. Rename it to {meant} if that is meant.")
            return
        if name and not is_reference and (outside := outside_name(name, classes)):
            contents.outside_folders |= {} if outside == UNSURE_NAME else {folder: outside}
        elif name:
            reason = f"The folder {stranger} lies beside class folders, but is not one of `classes`. Rename or move it."
            contents.rejected |= {i.path: reason for i in contents.images if i.path.rpartition("/")[0] == folder}
    contents.images = [image for image in contents.images if image.path not in contents.rejected]


def _ancestry(folder: str) -> list[tuple[str, str]]:
    """The parent and the name of a folder and of each one above it, innermost first."""
    names = folder.split("/") if folder else []
    return [("/".join(names[:depth]), names[depth]) for depth in reversed(range(len(names)))]


def _misspelt_class(name: str, classes: Sequence[str], present: Collection[int | None]) -> str | None:
    absent = {each.casefold(): each for index, each in enumerate(classes) if index not in present}
    close = difflib.get_close_matches(name.casefold(), absent, n=1, cutoff=0.75)
    return absent[close[0]] if close else None


def _folder_class(folder: str, classes: Sequence[str]) -> int | None:
    """The class of the innermost folder that is named after one."""
    named = (class_index(name, classes) for name in reversed(folder.split("/")) if name)
    return next((index for index in named if index is not None), None)


def _is_table(file: File) -> bool:
    """Beside images, other JSON files are their annotations or metadata."""
    is_named = file.name.lower().startswith("labels.json") and may_be_table(file)
    return is_table(file) or is_named or file.name == _ROBOFLOW_LABELS


def file_hashes(images: Sequence[File]) -> NDArray[np.int64]:
    """Of what stays the same when a file is moved."""
    return stable_hash([f"{image.path.rpartition('/')[2]}:{image.size}:{image.modified!r}" for image in images])


def within(batch: str, path: str) -> str:
    return path if batch == TOP else path[len(batch) + 1 :]


def name_hashes(paths: Sequence[str]) -> NDArray[np.int64]:
    return stable_hash([loose_name(path) for path in paths])


def former_name_hashes(paths: Sequence[str]) -> NDArray[np.int64]:
    """As images were stored before schema 0008: by their exact file names."""
    return stable_hash([unicodedata.normalize("NFC", path.rpartition("/")[2]) for path in paths])


def image_id(text: str, root: Folder, *, may_be_address: bool = False) -> str:
    """An id from a labels table as a path under `root`. It is only ever compared with listed files, never opened.

    Another machine's address for the image becomes a path that starts with a slash.
    """
    path = text.replace("\\", "/")
    path = posixpath.normpath(path.removeprefix(root.location.replace("\\", "/") + "/"))
    if may_be_address and is_address(path):
        return "/".join(["", *parts_of(text)])
    if is_address(path) or path.startswith("../") or path == "..":
        raise InputError(f"{text} points outside `{root.setting}`. Give the image's path from there, or its file name.")
    return path


def candidate_paths(scope: str, image: str) -> list[str]:
    """What an id may mean in a table that lies in the folder `scope`, likeliest first."""
    paths = [scope + image, image] if scope else [image]
    if is_address(image):
        parts = parts_of(image)
        paths = ["/".join(parts[start:]) for start in range(len(parts) - 1)]
    if image.isascii() and scope.isascii():
        return paths
    # macOS stores accents apart from their letters; spreadsheets don't.
    return [*paths, *(unicodedata.normalize(form, path) for path in paths for form in ("NFC", "NFD"))]


def likeliest_images(image: str, namesakes: Iterable[str]) -> list[str]:
    """For an id that is no image's path. One with folders that no image has may be of a batch still to come."""
    if is_address(image):
        return closest(image, namesakes, by_name_alone=True)
    return closest(image, [path for path in namesakes if path.count("/") >= image.count("/")])


def scope_of(path: str) -> str:
    """The folder of the table at `path`, with its last slash, or "" at the top."""
    return path[: path.rfind("/") + 1]
