"""Names that the writer and the reader share."""

FORMAT = "streamdeconv-recording"
FORMAT_VERSION = 1
EVENTS_FILE = "events.jsonl"
FRAMES_FILE = "frames.bin"
