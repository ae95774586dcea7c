"""Read a page of plain Markdown as a notebook, so that the site shows what its examples give."""

import re

from nbformat import NotebookNode, v4

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read(text: str) -> NotebookNode:
    """Make a cell of each block of Python, unless the page says that they are not to be run."""
    parts = re.split(r"^```python\n(.*?)\n```$", text, flags=re.DOTALL | re.MULTILINE)
    if "<!-- The site shows these examples as they are. -->" in text:
        parts = [text]
    cells = [(v4.new_markdown_cell, v4.new_code_cell)[i % 2](part) for i, part in enumerate(parts)]
    mode = {"execution_mode": "force" if len(parts) > 1 else "off"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": _KERNEL, "mystnb": mode})
