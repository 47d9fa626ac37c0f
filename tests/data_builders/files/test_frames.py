import base64
import io

import numpy as np
import pytest
import torch
from PIL import Image

from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, as_frame, decode, encode, named_frame
from data_builders.files.outputs import staged


@pytest.mark.parametrize(
    "image",
    [
        Image.new("L", (8, 4), 100),
        Image.new("RGBA", (8, 4), (100, 100, 100, 255)),
        Image.fromarray(np.full((4, 8), 100 * 257, np.uint16)),
    ],
)
def test_any_kind_of_image_decodes_to_the_same_rgb(tmp_path, image):
    image.save(tmp_path / "a.png")
    assert decode(FileFrame(tmp_path / "a.png")).getpixel((0, 0)) == (100, 100, 100)


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (4, 8)).save(tmp_path / "a.jpg", exif=exif)
    assert decode(FileFrame(tmp_path / "a.jpg")).size == (8, 4)


def test_a_broken_image_is_named(tmp_path):
    (tmp_path / "a.jpg").write_bytes(b"\xff\xd8 torn")
    with pytest.raises(InputError, match=r"a\.jpg: is not a readable image"):
        decode(FileFrame(tmp_path / "a.jpg"))


def test_a_windows_path_with_accents_finds_the_file_that_macos_saved(tmp_path):
    (tmp_path / "img").mkdir()
    (tmp_path / "img" / "cafe\u0301.png").write_bytes(b"x")
    assert named_frame(tmp_path, "img\\caf\u00e9.png").read() == b"x"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fill_disk():
        with staged(tmp_path / "out") as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    with pytest.raises(InputError, match="No space left"):
        fill_disk()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out", "old")]


RAMP = np.tile(np.arange(0, 256, 8, dtype=np.uint8), (16, 1))
COLOURS = np.stack([RAMP, RAMP[:, ::-1], 0 * RAMP], axis=2)


@pytest.mark.parametrize(
    "image",
    [
        Image.fromarray(RAMP.astype(np.int32)),
        Image.fromarray(RAMP.astype(np.float32) / 255),
        encode(Image.fromarray(RAMP.astype(np.uint16) << 4), "PNG"),
        RAMP[None].astype(float),
    ],
    ids=["mode I", "mode F", "twelve bits in sixteen", "floats up to 255"],
)
def test_pixels_of_any_depth_are_scaled(image):
    assert np.asarray(decode(as_frame(image)))[..., 1] == pytest.approx(RAMP, abs=1)


def test_tensors_and_addresses_are_read_as_by_transformers(tmp_path):
    Image.fromarray(COLOURS).save(file := tmp_path / "a frame.png")
    tensor = torch.from_numpy(COLOURS).permute(2, 0, 1)
    floats = [(tensor / 255).bfloat16(), (tensor / 255).requires_grad_()]
    for given in (
        tensor,
        *floats,
        file.as_uri(),
        f"data:image/png;base64,{base64.b64encode(file.read_bytes()).decode()}",
    ):
        assert np.asarray(decode(as_frame(given)), float) == pytest.approx(COLOURS, abs=1)


def test_a_frame_that_cannot_be_read_is_refused():
    png = encode(Image.fromarray(COLOURS), "PNG")
    truncated, closed = Image.open(io.BytesIO(png[:60])), Image.open(io.BytesIO(png))
    closed.close()
    normalised = COLOURS / 128 - 1
    for given in (
        truncated,
        closed,
        Image.new("RGB", (0, 0)),
        normalised,
        COLOURS * np.nan,
        "data:image/png;base64,AA",
    ):
        with pytest.raises(InputError, match=r"cannot be read|not a readable image"):
            as_frame(given)
