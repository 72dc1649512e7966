import numpy as np
import openpyxl
import pytest
import tifffile

from streamdeconv.errors import InputError
from streamdeconv.formats import Output, read, write
from streamdeconv.formats.registry import FORMATS
from tests.formats.samples import MOVIE, TRACES, save, save_avi

SUFFIXES = [each.reads.split()[0] for each in FORMATS if each.reads]


def refusal(path):
    with pytest.raises(InputError) as caught, read(path) as movie:
        movie.frames()
    message = str(caught.value)
    assert message.isprintable() and path.name in message and len(message) < 400 + len(str(path))
    return message


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".docx"])
def test_absent_empty_and_wrong_format(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    assert "no such file" in refusal(path)
    path.touch()
    assert "empty" in refusal(path)
    other = save(tmp_path / ("b.npy" if suffix == ".tif" else "b.tif"), a=MOVIE)
    for content in (b"Dear colleague,\nhere is the movie.\n" * 9, bytes(999), other.read_bytes()):
        path.write_bytes(content)
        refusal(path)


def whole_file(path):
    if path.stem == "pages":
        tifffile.imwrite(path, MOVIE, metadata=None, compression="zlib")
    elif path.suffix in (".nwb", ".tiff"):
        write(path, Output({"rate": MOVIE}, "a.u.", 10))
    elif path.suffix == ".avi":
        save_avi(path, np.tile(MOVIE, (3, 4, 4)))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in TRACES.tolist():
            book.active.append(row)
        book.save(path)
    else:
        save(path, a=MOVIE)
    return path.read_bytes()


@pytest.mark.parametrize(
    "name",
    [
        "a.npy",
        "a.npz",
        "a.mat",
        "a.h5",
        "a.tif",
        "pages.tif",
        "imagej.tiff",
        "a.nwb",
        "a.avi",
        "a.xlsx",
    ],
)
def test_truncated(tmp_path, name):
    content = whole_file(path := tmp_path / name)
    for length in (3, 9, 130, *(int(share * len(content)) for share in (0.1, 0.3, 0.5, 0.7, 0.9))):
        path.write_bytes(content[:length])
        assert "cut short" in refusal(path)


def test_a_truncated_zarr_chunk(tmp_path):
    chunk = save(tmp_path / "a.zarr", a=MOVIE) / "a/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    assert "cut short" in refusal(tmp_path / "a.zarr")


def test_a_folder_of_something_else(tmp_path):
    assert "holds none of" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.ones(9, complex), "real numbers"), (np.ones((0, 4)), "no data"), (1.0, "single number")],
)
def test_arrays_that_are_no_recording(tmp_path, array, cause):
    assert cause in refusal(save(tmp_path / "a.npy", a=array))
