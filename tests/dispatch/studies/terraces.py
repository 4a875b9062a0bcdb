"""The example's hillside town, and variants of it."""

from pathlib import Path

import yaml

from dispatch.site.load import load_site

EXAMPLE = Path(__file__).parents[3] / "examples" / "terraces"
VALVES = ["to-low", "to-mid", "to-high"]

# A pump lifts about 20 L/s into a tower, which feeds the works.
PUMPED = {
    " lake  95": " lake  60\n[TANKS]\n tower 90 3 0 5 12 0\n[PUMPS]\n lift works-in top HEAD lift\n"
    "[CURVES]\n lift 20 33\n[JUNCTIONS]\n top 60 0\n[CONTROLS]\n"
    " LINK lift OPEN IF NODE tower BELOW 2\n LINK lift CLOSED IF NODE tower ABOVE 4.5\n"
    "[PIPES]\n rise top tower 100 200 120\n fall tower foot 100 200 120\n[JUNCTIONS]\n foot 60 0",
    "works    works-in": "works    foot",
}


def site_file(folder, edits=None, **keys):
    """A key that is None is left out."""
    text = (EXAMPLE / "terraces.inp").read_text("utf-8")
    for old, new in (edits or {}).items():
        assert old in text
        text = text.replace(old, new)
    junctions = [part for part in text.split("\n[") if part.startswith("JUNC")]
    others = [part for part in text.split("\n[") if part not in junctions]
    (folder / "terraces.inp").write_text("\n[".join([others[0], *junctions, *others[1:]]), "utf-8")
    stated = yaml.safe_load((EXAMPLE / "site.yaml").read_text("utf-8")) | keys
    file = folder / "site.yaml"
    file.write_text(yaml.safe_dump({k: v for k, v in stated.items() if v is not None}), "utf-8")
    return file


def terraces(folder, edits=None, **keys):
    return load_site(site_file(folder, edits, **keys))
