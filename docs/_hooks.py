"""For mkdocs: equations become MathML and notebooks become pages, so the site needs no network."""

import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

_NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
_STYLE = """
math[display="block"] { margin: 0.6em 0 1em; font-size: 1.1em; overflow: auto hidden; }
.wy-table-responsive table td, .wy-table-responsive table th { white-space: normal; }
.wy-nav-content { max-width: 960px; }
.rst-content table.docutils td, .rst-content table.docutils th { padding: 6px 9px; }
.wy-table-responsive table code { white-space: nowrap; }
.rst-content .codehilite { border: 1px solid #e1e4e5; margin-bottom: 24px; }
.rst-content .codehilite pre { margin: 0; padding: 12px; overflow-x: auto; }
.rst-content .codehilite pre code { border: 0; padding: 0; background: none; color: #404040; }
.rst-content .codehilite pre code { white-space: pre; }
"""


def _as_markdown(cell):
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return source
    text, images = "", []
    for output in cell["outputs"]:
        data = output.get("data", {})
        if "image/png" in data:
            images.append(
                f"![A figure](data:image/png;base64,{''.join(data['image/png']).strip()})"
            )
        else:
            text += "".join(output.get("text") or data.get("text/plain", ""))
    printed = [f"```text\n{text.rstrip()}\n```"] * bool(text)
    return "\n\n".join([f"```python\n{source}\n```", *printed, *images])


def on_files(files, config):
    for path in sorted(_NOTEBOOKS.glob("*.ipynb")):
        page = "\n\n".join(map(_as_markdown, json.loads(path.read_text("utf-8"))["cells"]))
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
    style = HtmlFormatter().get_style_defs(".codehilite") + _STYLE
    files.append(File.generated(config, "extra.css", content=style))
    return files


def _typeset(match):
    if match[1]:
        return f"<div>{convert(match[1], display='block')}</div>"
    return f"<span>{convert(match[2])}</span>" if match[2] else match[0]


def on_page_markdown(markdown, **_):
    return re.sub(
        r"```.*?```|`[^`]*`|\$\$(.*?)\$\$|\$([^$\n]+)\$", _typeset, markdown, flags=re.DOTALL
    )
