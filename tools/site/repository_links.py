"""A hook for MkDocs. A link out of docs/ works in the repository; the site shows its path."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


def on_page_markdown(markdown: str, **_: Any) -> str:
    def as_path(link: re.Match[str]) -> str:
        # A broken link stays one, for the strict build to report.
        return f"`{link[1]}`" if (ROOT / link[1]).exists() else link[0]

    return re.sub(r"\[[^\]]*\]\(\.\./([^)]+)\)", as_path, markdown)
