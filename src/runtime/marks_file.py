"""The log's marks in the data folder, beside `log/`, where an older copy of that leaves them be."""

from pathlib import Path

import structlog
from pydantic import ValidationError

from ..core.log.marks import Marks
from .folder import DataFolder

logger = structlog.get_logger()


class MarksFile:
    def __init__(self, log_folder: Path) -> None:
        self._folder = DataFolder(log_folder.parent)

    def marks(self) -> Marks:
        try:
            return Marks.model_validate_json(self._folder.marks_file.read_bytes())
        except FileNotFoundError:
            return Marks()
        except (OSError, ValidationError):
            logger.warning("the marks cannot be read", file=str(self._folder.marks_file))
            return Marks()

    def keep_marks(self, marks: Marks) -> None:
        self._folder.keep_marks(marks.model_dump(mode="json"))
