"""Small recordings, saved through each format's own library."""

import av
import h5py
import numpy as np
import tifffile
import zarr
from scipy.io import savemat

CONTAINERS = [".npz", ".mat", ".h5", ".zarr"]
MOVIE = np.random.default_rng(0).integers(1, 4000, (30, 6, 8), np.uint16)
TRACES = np.random.default_rng(1).normal(size=(60, 3))


def save(path, **arrays):
    only = next(iter(arrays.values()))
    if path.suffix == ".tif":
        tifffile.imwrite(path, only, photometric="minisblack")
    elif path.suffix == ".npy":
        np.save(path, only)
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        savemat(path, {k: np.moveaxis(v, 0, -1) if v.ndim > 2 else v for k, v in arrays.items()})
    elif path.suffix == ".zarr":
        zarr.save_group(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


def save_avi(path, frames, codec="ffv1"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=60)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray"
        for frame in frames.astype(np.uint8):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    return path
