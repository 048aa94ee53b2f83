"""What MkDocs adds to the pages in docs/: the README, the changelog, the notebooks and the API.

Pages link to files by their paths in the repository, so they can be read there too. Those links
are turned into links within the site.
"""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "docs/tools")]

import api  # noqa: E402
import notebook  # noqa: E402

AT_THE_TOP = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
CODE = r"^ *```(?s:.*?)^ *```"
LINK = re.compile(rf"{CODE}|`[^`\n]*`|(?<=\]\()(?P<path>[\w./-]+)(?=[#)])", re.M)
NAME = re.compile(rf"{CODE}|^#.*|\[[^\]\n]*\][(\[]|`(?:(?P<name>[\w.]+)|[^`\n]*)`", re.M)

_names: dict[str, str] = {}  # How a page may spell a public name, and its path.


def _address(file: Path) -> str:
    """Return the place in the site of a file of the repository."""
    path = file.relative_to(ROOT).as_posix()
    return AT_THE_TOP.get(path) or re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/"))


def _origin(address: str) -> Path:
    """Return the folder from which a page's links start."""
    outside = address.startswith((*AT_THE_TOP.values(), "notebooks/"))
    return (ROOT if outside else ROOT / "docs") / address


def _section(nav: list[Any], first: str) -> list[Any]:
    """Return the section of the navigation that begins with a page."""
    for entry in nav:
        below = next(iter(entry.values())) if isinstance(entry, dict) else entry
        if isinstance(below, list) and (found := _section(below, first)):
            return found
    return nav if nav[0] == first else []


def _api(files: Files, config: MkDocsConfig) -> None:
    handler = config.plugins["mkdocstrings"].get_handler("python")  # pyright: ignore
    package = handler.collect(api.PACKAGE, handler.get_options({}))
    index, general, papers = [], [], []
    for title, things in api.pages(package).items():
        address = f"api/{title.lower().replace(' ', '_')}.md"
        blocks, links = [f"# {title}"], []
        for thing in things:
            name = thing.path.removeprefix(f"{api.PACKAGE}.")
            label = re.sub(r"^papers\.\w+\.", "", name)
            heading = f"pj.{name}" if label == name else f"{title}.{label}"
            options = dict(heading=heading, toc_label=label, inherited_members=api.inherited(thing))
            blocks.append(f"::: {thing.path}\n    options: {json.dumps(options)}")
            links.append(f"[`{label}`][{thing.path}]")
            _names[f"pj.{name}"] = thing.path
            if name[0].isupper():
                _names[name] = thing.path
        files.append(File.generated(config, address, content="\n\n".join(blocks)))
        index.append(f"| [{title}]({address}) | {', '.join(links)} |")
        (papers if title in api.OF_PAPERS else general).append({title: address})
    _section(config.nav or [], "api.md").extend([*general, {"Parts of the papers": papers}])
    page = files.src_uris["api.md"]
    page.content_string += "\n".join(["\n| Page | Names |\n|---|---|", *index])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that are not in docs/."""
    for name, address in AT_THE_TOP.items():
        files.append(File.generated(config, address, abs_src_path=str(ROOT / name)))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, pictures = notebook.convert(path)
        text += f'\n\n<a href="{path.name}" download>Download this notebook</a> to run it.'
        files.append(File.generated(config, _address(path), content=text))
        for name, content in (pictures | {path.name: path.read_bytes()}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    _api(files, config)
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Keep each link within the site, and link the first mention of a public name to the API."""
    address, mentioned = page.file.src_uri, set()

    def within_site(match: re.Match[str]) -> str:
        file = (_origin(address).parent / (match["path"] or "")).resolve()
        if not file.is_file():
            return match[0]  # MkDocs reports a link that leads nowhere.
        if _address(file) not in files.src_uris:
            files.append(File.generated(config, _address(file), abs_src_path=str(file)))
        return Path(os.path.relpath(_address(file), Path(address).parent)).as_posix()

    def to_api(match: re.Match[str]) -> str:
        path = _names.get(match["name"])
        if not path or path in mentioned:
            return match[0]
        mentioned.add(path)
        return f"[{match[0]}][{path}]"

    return NAME.sub(to_api, LINK.sub(within_site, markdown))
