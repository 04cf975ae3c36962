"""Where the root keeps each configuration before it sends it out, for whoever is root next."""

from pathlib import Path

from control_plane.controllers.cluster.rpc import adapter_of
from control_plane.controllers.messages import Configuration


class FileStore:
    """A file for each term, so that a root that wakes cannot overwrite its successor's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, configuration: Configuration) -> None:
        file = self._folder / f"{configuration.version[0]}.term"
        file.with_suffix(".saving").write_bytes(adapter_of(Configuration).dump_json(configuration))
        file.with_suffix(".saving").replace(file)

    def newest(self) -> Configuration | None:
        file = max(self._folder.glob("*.term"), key=lambda each: int(each.stem), default=None)
        return adapter_of(Configuration).validate_json(file.read_bytes()) if file else None

    def newest_term(self) -> int:
        return max((int(each.stem) for each in self._folder.glob("*.term")), default=0)


class MemoryStore:
    def __init__(self) -> None:
        self._newest: Configuration | None = None

    def save(self, configuration: Configuration) -> None:
        if self._newest is None or self._newest.version < configuration.version:
            self._newest = configuration

    def newest(self) -> Configuration | None:
        return self._newest

    def newest_term(self) -> int:
        return self._newest.version[0] if self._newest else 0


Store = FileStore | MemoryStore
