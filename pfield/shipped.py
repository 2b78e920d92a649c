"""The model files that come with pfield."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# In a wheel, the models folder is inside the package. In a checkout, it is beside the package.
_FOLDER = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"


def shipped_files(subfolder: str = "") -> dict[str, Path]:
    """The TOML files in pfield's models folder, or in a subfolder of it, by name."""
    return {path.stem: path for path in sorted((_FOLDER / subfolder).glob("*.toml"))}
