"""The manual as a site. `make docs` builds it, and runs the notebooks."""

import re
from typing import Any

project = html_title = "unfolded-amp"
extensions = ["myst_nb", "sphinx.ext.autodoc"]
html_theme, html_show_copyright = "furo", False
default_role = "code"

myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True

autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False


def lay_out(*arguments: Any) -> None:
    """The docstrings are written for `help`. Headings begin paragraphs, and bare ones, lists."""
    lines, laid_out, listing = arguments[-1], [], False
    for line in lines:
        indent, text = len(line) - len(line.lstrip()), line.strip().replace("|", r"\|")
        listing = listing if indent else line.endswith(":")
        if listing and not indent:
            laid_out += [f"**{text}**", ""]
        elif listing:
            laid_out.append(f"- {text}" if indent <= 4 else f"  {text}")
        else:
            laid_out += re.sub(r"^(Model|Assumes|Settings|Shapes):", r"\n**\1:**", text).split("\n")
    lines[:] = laid_out


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", lay_out)
