"""Check that an output does not overwrite an input."""

from __future__ import annotations

import os
from collections.abc import Iterable

from tilespeckle.errors import OptionError
from tilespeckle.io.storage import files

INPUT_PATHS = "tilespeckle_input_paths"  # the key in a Dataset's encoding for the files that it was opened from


class InputPaths:
    """A set of paths or URLs, compared after symbolic links are resolved."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._inputs: dict[str, str] = {}
        self._ancestors: dict[str, str] = {}
        for path in paths:
            link_path = files.join_path(
                files.resolve_path(files.get_parent(path)), files.get_name(path)
            )  # a link may be in the output
            for resolved_path in (files.resolve_path(path), link_path):
                prefixes = _list_prefixes(resolved_path)
                self._inputs.setdefault(prefixes[-1], path)
                self._ancestors.update(dict.fromkeys(prefixes, path))

    def check_output(self, output_url: str) -> None:
        """Raise OptionError if `output_url` is an input, contains one, or is inside one."""
        prefixes = _list_prefixes(files.resolve_path(output_url))
        enclosing_inputs = (self._inputs[prefix] for prefix in prefixes if prefix in self._inputs)
        if path := next(enclosing_inputs, None) or self._ancestors.get(prefixes[-1]):
            raise OptionError(f"The output {output_url} would change the input {path}. Choose another.")


def _list_prefixes(path: str) -> list[str]:
    """List a path's ancestors, from the root to the path itself."""
    parts = path.replace(os.sep, "/").rstrip("/").split("/")
    return ["/".join(parts[:count]) for count in range(1, len(parts) + 1)]
