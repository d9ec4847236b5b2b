"""What a job said and how long its stages took, kept for run.log and results.json."""

import logging
import time


class Journal(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self.started = time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if hasattr(record, "seconds"):
            self.seconds[message] = round(self.seconds.get(message, 0) + record.seconds, 3)
        elif not hasattr(record, "progress"):
            is_warning = record.levelno >= logging.WARNING
            self.lines.append("Warning: " * is_warning + message)
            self.warnings += [message] * (is_warning and message not in self.warnings)
