"""MkDocs hooks that make the README the home page, and show the files that pages link to.

Links are written to work in the repository. Here they are turned into the site's, and one that
leads nowhere is left for MkDocs to report.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
#: The path in a relative link, without its anchor.
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|/)[^)#\s]+")
LANGUAGES = {".py": "python", ".cff": "yaml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the home page, and a page for each linked file or folder outside docs/."""
    files.append(File.generated(config, "index.md", abs_src_path=str(README)))
    sources = [Path(file.abs_src_path) for file in files.documentation_pages()]
    linked = {
        (source.parent / link).resolve()
        for source in sources
        for link in LINK.findall(source.read_text(encoding="utf-8"))
    }
    for path in sorted(linked):
        if path != README and _in_repository(path) and not path.is_relative_to(DOCS):
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _uri(path), content=_show(path), inclusion=hidden))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each relative link at its target's place on the site."""
    if page.file.abs_src_path is None:  # made by `_show`
        return markdown
    folder = Path(page.file.abs_src_path).parent

    def relink(link: re.Match[str]) -> str:
        target = (folder / link[0]).resolve()
        if not _in_repository(target):
            return link[0]
        return posixpath.relpath(_uri(target), posixpath.dirname(page.file.src_uri) or ".")

    return LINK.sub(relink, markdown)


def _in_repository(path: Path) -> bool:
    return path.is_relative_to(ROOT) and path.exists()


def _uri(path: Path) -> str:
    """Where a path of the repository lies among the site's sources."""
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix()}.md"


def _show(path: Path) -> str:
    """A page with the text of a file, or of each file in a folder. It stays out of the search."""
    parts = ["---\nsearch: {exclude: true}\n---", f"# {path.relative_to(ROOT).as_posix()}"]
    for file in sorted(path.glob("*.*")) if path.is_dir() else [path]:
        if path.is_dir():
            parts.append(f"## {file.name}")
        text = file.read_text(encoding="utf-8")
        parts.append(f"````{LANGUAGES.get(file.suffix, 'text')}\n{text.rstrip()}\n````")
    return "\n\n".join(parts)
