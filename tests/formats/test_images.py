import numpy as np
import pytest
import tifffile

from streamdeconv.errors import InputError, InputWarning
from streamdeconv.formats import read
from tests.formats.samples import MOVIE, save, save_avi

STAMPS = [n / 25 for n in range(30)]
VOLUMES = MOVIE.reshape(5, 3, 2, 6, 8)


@pytest.mark.parametrize(
    ("settings", "fs"),
    [
        ({"metadata": None}, None),
        ({"bigtiff": True, "byteorder": ">"}, None),
        ({"compression": "zlib"}, None),
        ({"compression": "lzw", "metadata": None}, None),
        ({"imagej": True, "metadata": {"axes": "TYX", "finterval": 0.04}}, 25),
        ({"imagej": True, "metadata": {"axes": "ZYX", "finterval": 40, "tunit": "ms"}}, 25),
        ({"imagej": True, "truncate": True, "metadata": {"axes": "TYX", "fps": 7}}, None),
        ({"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 0.04}}, 25),
        ({"ome": True, "metadata": {"axes": "TYX", "Plane": {"DeltaT": STAMPS}}}, 25),
    ],
)
def test_kinds_of_tiff(tmp_path, settings, fs):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE, **settings)
    with read(tmp_path / "a.tif") as movie:
        assert movie.fs == fs
        np.testing.assert_array_equal(movie, MOVIE)


def test_frames_appended_one_by_one(tmp_path):
    for frame in MOVIE:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    with read(tmp_path / "a.tif") as movie:
        np.testing.assert_array_equal(movie, MOVIE)


def test_a_hyperstack_needs_its_channel(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", VOLUMES, imagej=True, metadata={"axes": "TZCYX"})
    with pytest.raises(InputError, match="channels 1, 2; choose one with --channel"):
        read(path)
    with read(path, channel=2) as volume, read(path, channel=1, plane=3) as plane:
        np.testing.assert_array_equal(volume, VOLUMES[:, :, 1])
        np.testing.assert_array_equal(plane, VOLUMES[:, 2, 0])


def save_scanimage(path, pages, first_frame=1):
    header = """SI.hChannels.channelSave = [1;3]
SI.hFastZ.enable = true
SI.hStackManager.actualNumSlices = 2
SI.hStackManager.numFramesPerVolumeWithFlyback = 3
SI.hRoiManager.scanFrameRate = 30
SI.hRoiManager.scanVolumeRate = 10"""
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for number, page in enumerate(pages):
            description = f"frameNumberAcquisition = {first_frame + number // 2}"
            file.write(page, software=header, description=description, metadata=None)


def test_scanimage_channels_planes_and_flyback_across_files(tmp_path):
    save_scanimage(tmp_path / "m_00001_00001.tif", MOVIE[:14])
    save_scanimage(tmp_path / "m_00001_00002.tif", MOVIE[14:], first_frame=8)
    with pytest.raises(InputError, match="channels 1, 3"):
        read(tmp_path)
    with read(tmp_path, channel=3) as volume, read(tmp_path, channel=1, plane=2) as plane:
        assert (volume.fs, len(volume.runs)) == (10, 1)
        np.testing.assert_array_equal(volume, VOLUMES[:, :2, 1])
        np.testing.assert_array_equal(plane, VOLUMES[:, 1, 0])
    with pytest.warns(InputWarning, match="only a part|unfinished time point") as caught:
        read(tmp_path / "m_00001_00001.tif", channel=1).close()
    assert len(caught) == 2


def test_each_scanimage_acquisition_is_a_run(tmp_path):
    save_scanimage(tmp_path / "m_00001.tif", MOVIE[:12])
    save_scanimage(tmp_path / "m_00002.tif", MOVIE[12:])
    with read(tmp_path, channel=1) as movie:
        assert movie.runs == [slice(0, 2), slice(2, 5)]


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number, frame in enumerate(MOVIE):
        save(tmp_path / f"frame{number}.tif", a=frame)
    (tmp_path / "._frame1.tif").write_bytes(b"resource fork")
    with read(tmp_path) as movie:
        np.testing.assert_array_equal(movie, MOVIE)
    save(tmp_path / "average.tif", a=MOVIE[0])
    with pytest.raises(InputError, match="named in several ways"):
        read(tmp_path)
    with read(tmp_path, dataset="frame*") as movie:
        assert len(movie) == len(MOVIE)


@pytest.mark.parametrize("kind", ["rgb", "composite", "files"])
def test_channels_in_a_folder_of_frames_are_never_taken_for_time(tmp_path, kind):
    frames = MOVIE.reshape(10, 3, 6, 8)
    for number, frame in enumerate(frames):
        path = tmp_path / f"t{number}.tif"
        if kind == "rgb":
            tifffile.imwrite(path, np.moveaxis(frame, 0, -1), photometric="rgb")
        elif kind == "composite":
            tifffile.imwrite(path, frame, imagej=True, metadata={"axes": "CYX"})
        else:
            for channel, image in enumerate(frame, 1):
                save(path.with_stem(f"t_Ch{channel}_{number}"), a=image)
    with pytest.raises(InputError, match="choose one with --channel"):
        read(tmp_path)
    with read(tmp_path, channel=2) as movie:
        np.testing.assert_array_equal(movie, frames[:, 1])


@pytest.mark.parametrize("codec", ["ffv1", "rawvideo"])
def test_a_miniscope_folder_takes_its_rate_from_the_time_stamps(tmp_path, codec):
    frames = MOVIE.astype(np.uint8)
    for number, part in zip((0, 2, 10), np.split(frames, 3), strict=True):
        save_avi(tmp_path / f"{number}.avi", part, codec)
    (tmp_path / "metaData.json").write_text('{"frameRate": "30FPS"}')
    with read(tmp_path) as movie:
        assert movie.fs == 30
    rows = "".join(f"{n},{50 * n},0\n" for n in range(30))
    (tmp_path / "timeStamps.csv").write_text(f"Frame Number,Time Stamp (ms),Buffer Index\n{rows}")
    with read(tmp_path) as movie:
        assert movie.fs == 20
        np.testing.assert_array_equal(movie.frames(15, 25), frames[15:25])
        np.testing.assert_array_equal(movie, frames)
