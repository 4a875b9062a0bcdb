import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dispatch.site.load import load_site
from services.cli.app import run
from services.cli.output import only_json_on_stdout
from tests.services.village import TEXT

ROOT = Path(__file__).parents[3]


def test_help_loads_no_heavy_library():
    script = "import sys; from services.cli.app import run; run(['--help']); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    words = set(out.stdout.split())
    assert {"plan", "check", "init"} <= words
    assert not {"numpy", "pydantic", "pandas", "pyomo", "fastapi", "jinja2"} & words


def test_check_sums_up_a_good_site(capfd):
    assert run(["check", str(ROOT / "examples/riverside.yaml")]) == 0
    assert "2 sources, 2 plants, 2 tanks, 3 pumps, 1 tariff, 3 tags" in capfd.readouterr().out


def test_check_lists_every_mistake_and_reads_no_markup(capfd, tmp_path):
    file = tmp_path / "site.yaml"
    file.write_text('sources: {well: {}}\n"[/bold]:smile:": 1\n"\\e[2J": 2\n')
    assert run(["check", str(file), "--json"]) == 2
    out, err = capfd.readouterr()
    assert [(m["file"], m["line"]) for m in json.loads(out)["mistakes"]] == [
        (str(file), 2),
        (str(file), 3),
    ]
    assert f"{file}:2: [/bold]:smile:: unknown key" in err
    assert "\x1b" not in err


@pytest.mark.parametrize(
    "arguments", [["check"], ["chek", "x"], ["check", "."], ["plan", "x", "--hours", "many"]]
)
def test_bad_usage_is_one_json_object_too(capfd, arguments):
    assert run([*arguments, "--json"]) == 2
    out, err = capfd.readouterr()
    assert json.loads(out)["error"] == err.strip()


def test_under_json_stray_output_goes_to_stderr(capfd):
    with only_json_on_stdout(True):
        print("from Python")
        os.write(1, b"from C\n")
    assert capfd.readouterr() == ("", "from Python\nfrom C\n")


def test_init_writes_a_valid_site_and_never_overwrites_unasked(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "services/examples/riverside.inp", "Town.INP")
    assert run(["init", "Town.INP"]) == 0
    assert run(["init", "Town.INP", "--out", "sites/a.yaml"]) == 0
    assert load_site("town.yaml").pumps == load_site("sites/a.yaml").pumps
    assert "network: ../Town.INP" in Path("sites/a.yaml").read_text()

    Path("town.yaml").write_text("edited")
    assert run(["init", "Town.INP"]) == 2
    assert "--force" in capfd.readouterr().err
    assert Path("town.yaml").read_text() == "edited"
    assert run(["init", "Town.INP", "--force"]) == 0
    assert load_site("town.yaml").id == "town"
    assert run(["init", "Town.INP", "--force", "--out", "Town.INP"]) == 2


@pytest.mark.parametrize("command", ["serve", "demo"])
def test_an_id_that_no_route_can_hold_is_refused(capfd, tmp_path, command):
    (file := tmp_path / "site.yaml").write_text(TEXT.replace("id: village", "id: north/south"))
    assert run([command, str(file), "--port", "0"]) == 2
    assert "'north/south' cannot be part of a route" in capfd.readouterr().err
