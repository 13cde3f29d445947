"""Local files that commands write in one piece: reports, outlines and plots."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from tilespeckle.cli.messages import say
from tilespeckle.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FileOutput:
    """A file to write. It is validated on construction, so that a command fails before it reads any input."""

    def __init__(self, option: str, path: str | Path, suffixes: tuple[str, ...], overwrite: bool) -> None:
        from tilespeckle.io.storage.folder import folder_at

        self._path = str(path)
        self._overwrite = overwrite
        if "://" in self._path or not self._path.lower().endswith(suffixes):
            raise OptionError(
                f"{option} is {self._path!r}; it must be a local file that ends in {' or '.join(suffixes)}."
            )
        self._file = folder_at(path)
        self.url = self._file.url
        self._check_replaceable()

    def _check_replaceable(self) -> None:
        file_type = self._file.get_file_type()
        if file_type == "directory":
            raise OptionError(f"The output {self._path} is a directory. Choose another name.")
        if file_type and not self._overwrite:
            raise OptionError(f"{self._path} exists. Replace it with --overwrite, or choose another name.")

    @contextmanager
    def _open_draft(self) -> Iterator[str]:
        from tilespeckle.io.storage.lock import locked

        with locked(self._file), self._file.parent.atomic_write(self._file.name) as draft:
            yield draft
            self._check_replaceable()
        say(f"Wrote {self._path}")

    def write_text(self, text: str) -> None:
        with self._open_draft() as draft:
            Path(draft).write_bytes(text.encode(errors="replace"))  # a file name in `text` may be invalid Unicode

    def write_figure(self, figure: Figure) -> None:
        with self._open_draft() as draft:
            figure.savefig(draft, format=Path(self._path).suffix[1:].lower())
