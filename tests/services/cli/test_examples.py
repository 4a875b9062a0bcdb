import json

from services.cli.app import run


def test_the_examples_can_be_planned_and_a_changed_one_is_not_overwritten(tmp_path, capfd):
    network, prices = tmp_path / "riverside.inp", tmp_path / "day-and-night.csv"
    assert run(["examples", str(tmp_path)]) == run(["examples", str(tmp_path)]) == 0
    capfd.readouterr()
    run(["plan", str(network), "--prices", str(prices), "--time-limit", "1", "--json"])
    assert json.loads(capfd.readouterr().out)["currency"] == "EUR"

    network.write_text("mine")
    assert run(["examples", str(tmp_path)]) == 2
    assert network.read_text() == "mine" and "riverside.inp" in capfd.readouterr().err
