"""The daemon's recordings, as docs/recording.md defines them."""

from streamdeconv.recording.reader import Recording, find_recording, is_recording
from streamdeconv.recording.writer import Recorder

__all__ = ["Recorder", "Recording", "find_recording", "is_recording"]
