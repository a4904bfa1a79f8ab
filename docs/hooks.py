"""Adds the examples to the site, so that links to them work there, and the API's docstrings."""

from pathlib import Path

from mkdocs.structure.files import File

import torchmoo

ROOT = Path(__file__).parent.parent
INTEGRATIONS = ("deepxde.Balance", "lightning.BalancedLosses", "transformers.BalancedLosses")


def on_files(files, config):
    for path in (ROOT / "examples").rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference/api.md":
        names = [*torchmoo.__all__, *(f"integrations.{name}" for name in INTEGRATIONS)]
        markdown += "\n## Docstrings\n" + "".join(f"\n::: torchmoo.{name}\n" for name in names)
    return markdown.replace("../examples/", "examples/")
