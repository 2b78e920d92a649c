"""The model files that come with pfield."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel holds them inside the package; a checkout, beside it.
_FOLDER = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"


def shipped_files(subfolder: str = "") -> dict[str, Path]:
    return {path.stem: path for path in sorted((_FOLDER / subfolder).glob("*.toml"))}
