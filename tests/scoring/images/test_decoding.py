"""Images as they come, and the limits on them."""

import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageFile

from calmonitor.config.scoring import ScoringSettings
from calmonitor.inputs.image_names import IMAGE_SUFFIXES
from calmonitor.scoring.images import jpeg
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import UnusableImageError
from calmonitor.scoring.images.thumbnails import thumbnail
from tests.scoring.support import SIDE, picture, scorer_for, small_cnn, usual_logits

FORMATS = ["JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF"]


@pytest.fixture(scope="module")
def scorer(saved):
    return scorer_for(saved["pickle"], preprocess={"size": SIDE})


def encoded(image, format, **options):
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def decoded(data, mode="RGB", **options):
    return np.asarray(decode(data, mode=mode, max_megapixels=250, **options))


@pytest.mark.filterwarnings("ignore:Palette images")
@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        *[(f"a{suffix}", "RGB", {}) for suffix in sorted(IMAGE_SUFFIXES)],
        *[(f"a.{suffix}", "L", {}) for suffix in ("jpg", "png", "bmp", "tif")],
        *[(f"a.{suffix}", "RGBA", {}) for suffix in ("png", "webp", "tif")],
        ("a.jpg", "RGB", {"progressive": True}),
        ("a.jpg", "CMYK", {}),
        ("a.tif", "CMYK", {"compression": "tiff_lzw"}),
        ("a.png", "P", {}),
        ("a.png", "P", {"transparency": bytes(range(200))}),
        ("a.png", "LA", {}),
        ("a.png", "1", {}),
        ("IMG_0001.JPG", "RGB", {}),
        ("really a png.jpg", "RGB", {"format": "PNG"}),
        *[(name, "RGB", {}) for name in ("猫.png", "قطة.jpg", "кошка 🐈.webp", "e\u0301 [1]*?#%20::x.png")],
    ],
)
def test_logits_match_the_usual_pipeline(scorer, tmp_path, name, mode, options):
    image = picture().convert(mode)
    if mode.endswith("A"):
        image.putalpha(picture(1).convert("L"))
    image.save(tmp_path / name, **options)
    paths = [str(tmp_path / name)]
    np.testing.assert_allclose(scorer.score(paths).logits, usual_logits(small_cnn(), paths), atol=1e-5)


@pytest.mark.parametrize(("format", "order"), [("PNG", "<"), ("TIFF", "<"), ("TIFF", ">")])
def test_sixteen_bit_grey_is_scaled_and_not_clipped(format, order):
    grey = np.asarray(picture().convert("L"))
    deep = Image.fromarray((grey.astype(np.uint16) * 257).astype(f"{order}u2"))
    assert np.array_equal(decoded(encoded(deep, format), "L"), grey)
    assert np.array_equal(decoded(encoded(deep, format))[..., 2], grey)


def png(width, height, bits, rows):
    """An RGB PNG made by hand: Pillow writes neither 16-bit colour nor a size that it hasn't the pixels for."""
    header = struct.pack(">IIBBBBB", width, height, bits, 2, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


def test_sixteen_bit_colour_is_scaled():
    colour = np.asarray(picture())
    rows = [row.tobytes() for row in (colour.astype(np.uint16) * 257).astype(">u2")]
    assert np.array_equal(decoded(png(SIDE, SIDE, 16, rows)), colour)


def test_floating_point_pixels_are_not_guessed_at():
    with pytest.raises(UnusableImageError, match="no fixed range"):
        decoded(encoded(picture().convert("F"), "TIFF"))


# How the stored pixels become upright, from the EXIF standard.
UPRIGHT = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a, -1),
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: np.rot90,
}


def with_orientation(image, format, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return encoded(image, format, exif=exif)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_exif_rotation(format):
    image = picture(width=24)
    stored = np.asarray(Image.open(io.BytesIO(encoded(image, format))))
    for orientation, turn in UPRIGHT.items():
        assert np.array_equal(decoded(with_orientation(image, format, orientation)), turn(stored))


def test_exif_rotation_can_be_turned_off(saved, scorer, tmp_path):
    path = tmp_path / "sideways.jpg"
    path.write_bytes(with_orientation(picture(), "JPEG", 6))
    as_stored = usual_logits(small_cnn(), [path])
    unrotated = scorer_for(saved["pickle"], preprocess={"exif_rotation": False})
    np.testing.assert_allclose(unrotated.score([path]).logits, as_stored, atol=1e-5)
    assert not np.allclose(scorer.score([path]).logits, as_stored, atol=1e-3)


def test_damaged_exif_does_not_cost_a_whole_picture():
    data = encoded(picture(), "PNG", exif=b"Exif\0\0not a TIFF header")
    assert np.array_equal(decoded(data), np.asarray(picture()))


@pytest.mark.parametrize("format", FORMATS)
def test_a_file_cut_anywhere_fails_or_gives_the_whole_picture(format, monkeypatch):
    data = encoded(picture(width=48, height=48), format)
    whole, failed = decoded(data), 0
    cuts = range(0, len(data), len(data) // 50)
    for length in cuts:
        monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)  # as users' training code often sets it
        try:
            assert np.array_equal(decoded(data[:length]), whole)
        except UnusableImageError as error:
            assert error.failure.may_be_incomplete
            failed += 1
    assert failed >= len(cuts) - 1


@pytest.mark.parametrize("side", [64, 320])
@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(50_000)], ids=["end marker", "preallocated"])
def test_a_cut_jpeg_with_something_after_the_cut_is_not_scored_half_grey(side, ending):
    data = encoded(picture(width=side, height=side), "JPEG", quality=95)
    with pytest.raises(UnusableImageError, match="truncated"):
        decoded(data[: len(data) * 3 // 4] + ending)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}])
def test_a_jpeg_that_really_ends_in_grey_is_scored(options):
    letterboxed = Image.new("RGB", (64, 64), (128, 128, 128))
    letterboxed.paste(picture(width=64))
    assert decoded(encoded(letterboxed, "JPEG", **options) + b"trailer")[-1, -1].tolist() == [128] * 3


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from(["L", "RGB"]), st.booleans(), st.sampled_from([0, 1, 2]))
def test_the_short_cut_for_small_jpegs_gives_pillows_pixels(width, height, mode, progressive, subsampling):
    data = encoded(picture(0, width, height).convert(mode), "JPEG", progressive=progressive, subsampling=subsampling)
    assert np.array_equal(np.asarray(jpeg.decode_if_small_and_plain(data)), np.asarray(Image.open(io.BytesIO(data))))


@pytest.mark.filterwarnings("ignore")
@given(st.sampled_from(FORMATS), st.lists(st.tuples(st.integers(0, 250), st.integers(0, 255)), max_size=4))
def test_damaged_bytes_give_a_picture_or_a_reason(format, damage):
    data = bytearray(encoded(picture(), format))
    for position, value in damage:
        data[position % len(data)] = value
    try:
        assert decode(bytes(data), mode="RGB", max_megapixels=1).mode == "RGB"
    except UnusableImageError as error:
        assert error.failure.reason


def test_bad_files_fail_alone(scorer, pictures, tmp_path):
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "page.jpg").write_text("<html>404</html>")
    (tmp_path / "cut.png").write_bytes(Path(pictures[0]).read_bytes()[:200])
    (tmp_path / "folder.jpg").mkdir()
    bad = [str(tmp_path / name) for name in ("empty.jpg", "page.jpg", "cut.png", "gone.jpg", "folder.jpg")]
    scored = scorer.score([pictures[0], *bad, pictures[1]])
    assert scored.ok.tolist() == [0, 6]
    assert np.array_equal(scored.logits, scorer.score(pictures[:2]).logits)
    for index, words in enumerate(["empty", "not an image", "truncated", "gone", "not a regular file"], start=1):
        assert words in scored.failures[index].reason
    assert [failure.may_be_incomplete for failure in scored.failures.values()] == [True] * 4 + [False]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_named_pipe_does_not_hang(scorer, tmp_path):
    os.mkfifo(tmp_path / "pipe.jpg")
    assert "not a regular file" in scorer.score([tmp_path / "pipe.jpg"]).failures[0].reason


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [16_000, 100_000])
def test_too_many_pixels_are_refused_from_the_header(scorer, tmp_path, side):
    # The file holds no pixels, so an attempt to decode it would be reported as a truncation.
    (tmp_path / "vast.png").write_bytes(png(side, side, 8, []))
    failure = scorer.score([tmp_path / "vast.png"]).failures[0]
    assert "`max_megapixels`" in failure.reason
    assert not failure.may_be_incomplete


def test_a_200_megapixel_photo_is_within_the_limits():
    limit = ScoringSettings().max_megapixels
    assert decode(encoded(Image.new("1", (16_320, 12_240)), "PNG"), mode="L", max_megapixels=limit).width == 16_320


def test_a_sliver_that_resizing_would_blow_up_is_refused(saved, tmp_path):
    picture(width=60_000, height=1).save(tmp_path / "sliver.png")
    scorer = scorer_for(saved["pickle"], preprocess={"resize": 256, "size": SIDE})
    assert "once resized" in scorer.score([tmp_path / "sliver.png"]).failures[0].reason


def test_too_large_a_file_is_refused_unread(scorer, tmp_path):
    with (tmp_path / "video.jpg").open("wb") as sparse:
        sparse.truncate(600_000_000)
    failure = scorer.score([tmp_path / "video.jpg"]).failures[0]
    assert failure.reason == "the file has 600.0 MB, and `max_file_megabytes` is 512"
    assert not failure.may_be_incomplete


def test_limits_are_settings(saved, pictures):
    assert not scorer_for(saved["pickle"], max_megapixels=1e-4).score(pictures).ok.size
    assert not scorer_for(saved["pickle"], max_file_megabytes=1e-4).score(pictures).ok.size


def test_thumbnails_are_small_upright_and_optional(tmp_path):
    path = tmp_path / "photo.jpg"
    path.write_bytes(with_orientation(picture(width=400, height=200), "JPEG", 6))
    small = Image.open(io.BytesIO(thumbnail(str(path))))
    assert (small.format, small.size, dict(small.getexif())) == ("JPEG", (48, 96), {})
    path.write_bytes(b"no longer an image")
    assert thumbnail(str(path)) is None
    assert thumbnail(str(tmp_path / "gone.jpg")) is None
