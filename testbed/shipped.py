"""The example files, which an installed `dlb` has too."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_FOLDER = Path("examples")


def or_example(path: Path) -> Path:
    """Outside a clone, `examples/NAME` is the copy that came with `dlb`. A user's own file comes first."""
    if path.parent != _FOLDER or path.exists():
        return path
    return next((each for each in (_PACKAGE / path, _PACKAGE.parent / path) if each.is_file()), path)
