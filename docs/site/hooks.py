"""MkDocs hooks, which build the site from the repository's files where they stand."""

import html
import json
import re
import shutil
import tomllib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from pymdownx.slugs import slugify

ROOT = Path(__file__).parents[2]
PUBLISHED = "README.md", "LICENSE", "CITATION.cff", "docs/*", "deploy/*", "notebooks/*"
_sources = TemporaryDirectory()


@event_priority(100)  # before mkdocstrings reads its paths
def on_config(config: MkDocsConfig) -> None:
    """Name anchors as GitHub does, and lay the source folders out as one package."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    for package, folder in project["tool"]["setuptools"]["package-dir"].items():
        target, ignore = (
            Path(_sources.name, *package.split(".")),
            shutil.ignore_patterns("__pycache__"),
        )
        shutil.copytree(ROOT / folder, target, ignore=ignore, dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_sources.name]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(path for name in PUBLISHED for path in ROOT.glob(name) if path.is_file()):
        name = path.relative_to(ROOT).as_posix()
        if path.suffix == ".ipynb":
            page = "\n\n".join(_notebook_parts(json.loads(path.read_bytes())))
            files.append(File.generated(config, f"{name.removesuffix('.ipynb')}.md", content=page))
        else:
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Link to a notebook's page, and drop the escape that GitHub needs for a table's | in code."""
    markdown = re.sub(r"\.ipynb(?=[)#])", ".md", markdown)
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_shutdown() -> None:
    _sources.cleanup()


def _notebook_parts(notebook: dict[str, Any]) -> Iterator[str]:
    """The cells, with the outputs that were saved in them."""
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            shown = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if image := shown.get("image/png"):
                body = (
                    f'<img alt="The plot drawn above" src="data:image/png;base64,{image.strip()}">'
                )
            else:
                text = shown.get("text/plain") or "".join(output.get("text", ()))
                body = shown.get("text/html") or f"<pre><code>{html.escape(text)}</code></pre>"
            yield f'<div class="output">\n{body}\n</div>'
