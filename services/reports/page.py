"""One HTML file that holds its own styles, data and plotting library."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Panel(NamedTuple):
    title: str
    remark: str
    chart: dict[str, Any]


class Panels(NamedTuple):
    """Small charts in rows, one for each asset."""

    each: list[Panel]
    abreast: int


def write_page(path: Path, template: str, **values: Any) -> None:
    page = _TEMPLATES.get_template(template).render(plotly_js=_plotly_js, **values)
    path.write_text(page, encoding="utf-8")


def _plotly_js() -> str:
    """Read from the wheel, as importing plotly takes longer than all the rest of a report."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
