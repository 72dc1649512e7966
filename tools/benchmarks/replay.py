"""`replay --memory` on a large movie, beside reading, solving and writing it in memory.

The default, 4 GB of uint16, needs 40 GB of disk. Solving that in memory would take about 45 GB,
so where there is less, the peer takes a band of the image over all frames, and its time is scaled.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from streamdeconv import Stream, deconvolve, formats
from streamdeconv.replay.memory import parse_size
from tools.benchmarks.timing import FS, LAM, TAU, show, simulated_traces

SIDE = 512
PEER_BYTES_PER_SAMPLE = 24
OPTIONS = {"tau": TAU, "lam": LAM}  # the fastest solve, beside which the disk shows most


def write_movie(path: Path, frames: int, rows: int) -> None:
    traces = (1000 + 100 * simulated_traces(frames, 4 * SIDE)).astype("<u2")
    header = {"descr": "<u2", "fortran_order": False, "shape": (frames, rows, SIDE)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for frame in traces:
            file.write(np.resize(frame, rows * SIDE).data)


def in_memory(path: Path, out: Path, online: bool) -> float:
    """The seconds that it takes."""
    start = time.perf_counter()
    movie = np.load(path)
    if online:
        stream = Stream(movie.shape[1:], FS, **OPTIONS)
        rate, calcium = np.empty(movie.shape, np.float32), np.empty(movie.shape, np.float32)
        for row in range(len(movie) + 1):
            for each in stream.push(movie[row]) if row < len(movie) else stream.flush():
                rate[each.seq], calcium[each.seq] = each.rate, each.calcium
    else:
        result = deconvolve(movie, FS, **OPTIONS)
        rate, calcium = result.rate, result.calcium
    formats.write(out, formats.Output({"rate": rate, "calcium": calcium}, "input units", FS))
    return time.perf_counter() - start


def replay(path: Path, out: Path, online: bool, memory: str) -> tuple[float, int]:
    """The seconds that the command takes, start-up included, and its peak resident bytes."""
    flags = [f"--{name}={value}" for name, value in {"fs": FS, "memory": memory, **OPTIONS}.items()]
    command = [sys.executable, "-m", "streamdeconv", "replay", path, "-o", out, *flags]
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command + ["--online"] * online, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, peak_so_far(process))
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit("the replay failed")
    return time.perf_counter() - start, peak


def peak_so_far(process: psutil.Process) -> int:
    """The system's own high-water mark where it has one, and otherwise the present size."""
    try:
        if sys.platform == "linux":
            status = Path(f"/proc/{process.pid}/status").read_text(encoding="ascii")
            return 1024 * int(status.split("VmHWM:")[1].split()[0])
        info = process.memory_info()
        return getattr(info, "peak_wset", info.rss)
    except (OSError, IndexError, psutil.Error):  # it has just ended
        return 0


def main(arguments: tuple[str, ...] | list[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="4GB", help="of the movie")
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--peer-memory", help="default: half of what is free")
    parser.add_argument("--online", action="store_true")
    parser.add_argument("--folder", help="for the files; default: the temporary folder")
    asked = parser.parse_args(arguments)
    frames = -(-parse_size(asked.size) // (2 * SIDE * SIDE))
    room = psutil.virtual_memory().available // 2
    room, rows = parse_size(asked.peer_memory) if asked.peer_memory else room, SIDE
    while rows > 1 and frames * rows * SIDE * PEER_BYTES_PER_SAMPLE > room:
        rows //= 2
    with tempfile.TemporaryDirectory(dir=asked.folder) as folder:
        movie, out = Path(folder, "movie.npy"), Path(folder, "out.npz")
        write_movie(movie, 20, SIDE)
        in_memory(movie, out, asked.online)  # these two compile the kernels
        replay(movie, out, asked.online, asked.memory)
        write_movie(movie, frames, rows)
        out.unlink()
        peer = in_memory(movie, out, asked.online) * SIDE / rows
        write_movie(movie, frames, SIDE)
        out.unlink()
        seconds, peak = replay(movie, out, asked.online, asked.memory)
    band = "" if rows == SIDE else f" ({rows} of {SIDE} rows, scaled)"
    show(
        f"replay{' --online' * asked.online} --memory {asked.memory}:"
        f" {frames} x {SIDE} x {SIDE} uint16 ({asked.size}), to .npz",
        ["peak memory, GB", "seconds", f"seconds in memory{band}", "ratio (target: at most 2)"],
        [[peak / 1e9, seconds, peer, seconds / peer]],
    )


if __name__ == "__main__":
    main(sys.argv[1:])
