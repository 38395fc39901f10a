"""The parsers that we wrote, each as a function of any bytes. Only an InputError may come out."""

import io
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from PIL import Image

from calmonitor.config.project import Project
from calmonitor.config.tables import TableSettings
from calmonitor.errors import InputError
from calmonitor.inputs.tables.reader import read_table
from calmonitor.inputs.tables.request import Request
from calmonitor.inputs.tables.values.numbers import plain_number
from calmonitor.scoring.images import jpeg
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import UnusableImageError

_SCRATCH = tempfile.TemporaryDirectory()
_ASKED = [(None, None), (None, ("a",)), (("a", "b"), ("b",)), (("a", "b"), None)]
_ZONES = [{}, {"timezone": "Europe/Berlin"}, {"date_order": "mdy"}, {"decimal": ","}]


def _saved(data):
    file = Path(_SCRATCH.name, "input")
    file.write_bytes(data)
    return file


def _read(source, choice=0, **settings):
    classes, event = _ASKED[choice % 4]
    asked = {"classes": classes, "event": event, "multiclass": bool(classes and not event)}
    request = Request(name="input", kind="predictions", settings=TableSettings(**settings), **asked)
    with suppress(InputError):
        list(read_table(source, request, growing=bool(choice & 4)))


def delimited(data):
    file = _saved(data[1:])
    if data[:1] >= b"@":
        os.utime(file, (0, 0))
    _read(file, data[0] if data else 0)


def _cells(data):
    return data[1:].decode(errors="replace").split("\n"), _ZONES[data[0] % 4 if data else 0]


def dates(data):
    cells, settings = _cells(data)
    _read({"time": cells, "prob": "0.5"}, **settings)


def numbers(data):
    cells, settings = _cells(data)
    _read({"logit" if data[:1] >= b"@" else "prob": cells, "label": cells[::-1] if len(data) % 2 else "1"}, **settings)
    for cell in cells:
        plain_number(cell)


def yaml(data):
    with suppress(InputError):
        Project.load(_saved(data))


def jpeg_headers(data):
    jpeg.decode_if_small_and_plain(jpeg.without_padding(data))
    with suppress(UnusableImageError):
        decode(data, mode="RGB", max_megapixels=1)


def _jpeg(mode, **options):
    file = io.BytesIO()
    Image.new(mode, (8, 8), 128).save(file, "JPEG", **options)
    return file.getvalue()


SEEDS = {
    delimited: [
        b'\0Title\r\nid;time;prob;label\r\n"a\nb";13.09.2018;0,5;1\r\nc;;87%;0',
        b"Gid,p_a,p_b,label,sample_weight\n1,0.25,0.75,a,2\n2,0.5,0.5,-1,1\n",
        b'\6probability\tlabel\n"[0.1, 0.9]"\tb\n',
        b'\4{"prob": {"a": 0.5}, "label": "a"}\n{"prob": [0.5, 0.5]}\n',
        b'\0{"columns": ["p", "y"], "data": [[0.5, 1]]}',
        b'\0[{"p": 0.5, "y": true}]',
    ],
    dates: [
        b"\0002018-09-13T14:20:00.5+02:00\n1536796800000\n1970-01-01",
        b"\1Thu, 13 Sep 2018 2:20 PM\n01/09/18\n20180913T142000Z",
    ],
    numbers: [b"@1,000\n-2.5e-3\n(3.5)\n4-\ninf", b'\0000,87\n87%\n="0.5"\n[0.1 0.9]'],
    yaml: [
        b"monitors:\n  a: &x {inbox: in, classes: [no, 007], event: no, label_wait: 1h 30m, false_alarm_every: 1e5}\n"
        b"  b:\n    <<: *x\n    charts: [shift_up, {name: c, delta: 1.5}]\n"
        b"    table: {timezone: UTC, encoding: cp1252}\n"
        b"    notify: '${UNSET_FOR_FUZZING:-x}'\n",
        b"monitors:\n  m: {model: 'models:/n@a', inbox: i, classes: [a, b], preprocess: {size: [4, 4], std: 0.5}}\n",
    ],
    jpeg_headers: [_jpeg("RGB"), _jpeg("L", progressive=True)],
}
