"""Where the package's own files lie."""

from pathlib import Path

PACKAGE = Path(__file__).parent
# In a checkout conf/ lies beside the package; a wheel carries it inside.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
