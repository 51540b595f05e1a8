"""MkDocs' hooks. The README is the front page, and files that pages link to outside docs/ are copied in."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def front_page():
    """The README, with its links as if it stood in docs/."""
    text = re.sub(r"\]\((?!http|#)", "](../", (ROOT / "README.md").read_text(encoding="utf-8"))
    return text.replace("](../docs/", "](")


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=front_page()))
    linked = {
        path
        for page in files.documentation_pages()
        for path in OUTSIDE.findall(page.content_string)
    }
    for path in sorted(linked):
        files.append(File.generated(config, f"source/{path}.txt", abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](source/\1.txt)", markdown)
