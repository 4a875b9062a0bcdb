"""Every command and program in the manual is run as it is written, a page at a time."""

import subprocess

import pytest

from tests.docs.commands import arguments, commands, job_of, why_not_run
from tests.docs.pages import PAGES, Block, blocks
from tests.docs.terminal import Terminal, strays


def runs_on(page):
    shell = [each for block in blocks("sh", pages=[page]) for each in commands(block)]
    return blocks("python", pages=[page]) or not all(map(why_not_run, shell))


@pytest.mark.parametrize("block", blocks("sh"), ids=str)
def test_each_command_is_known_and_its_flags_parse(block):
    for command in commands(block):
        why_not_run(command)
        if (words := arguments(command)) is not None:
            job, rest = job_of(words)
            job.make_context("clearwell", rest)


@pytest.mark.system
@pytest.mark.parametrize("page", [*filter(runs_on, PAGES)], ids=lambda page: page.name)
def test_a_reader_can_follow_the_page(page, tmp_path, program):
    with Terminal(tmp_path, program) as terminal:
        for block in blocks(pages=[page]):
            if block.saved_as:
                (terminal.folder / block.saved_as).write_text(terminal.mapped(block.text), "utf-8")
            elif block.language == "python":
                terminal.python(block.text)
            elif block.language == "sh":
                for command in commands(block):
                    if not why_not_run(command):
                        terminal.type(command)
        terminal.stop()


@pytest.mark.system
def test_prometheus_takes_its_settings(tmp_path, program):
    (block,) = (block for block in blocks("yaml") if "scrape_configs:" in block.text)
    (file := tmp_path / "prometheus.yaml").write_text(block.text, "utf-8")
    subprocess.run([program("promtool"), "check", "config", "--syntax-only", file], check=True)


def test_lines_are_joined_and_comments_dropped():
    text = "a 1 \\\n  2  # two\n\n# alone\nb '{\n 3}' |\n c /#top\n"
    assert commands(Block(PAGES[0], 1, "sh", text)) == ["a 1  2", "b '{ 3}' | c /#top"]


@pytest.mark.parametrize("command", ["rm plan", "echo a | tee b", "make bench", "echo $(whoami)"])
def test_a_command_that_nobody_has_thought_about_fails(command):
    with pytest.raises(AssertionError, match="add this to RUN"):
        why_not_run(command)


@pytest.mark.parametrize(
    ("command", "stray"),
    [
        ("curl http://127.0.0.1:1/metrics", []),
        ("curl http://127.0.0.1:2/metrics", ["127.0.0.1:2"]),
        ("curl works.example/metrics", ["a URL with no scheme"]),
        ("clearwell demo --kafka works.example:9092", ["works.example:9092"]),
        ("clearwell serve town.yaml --host ::", ["::"]),
        ("clearwell plan town.inp --out /srv/plan", ["/srv/plan"]),
        ("cp ../a ~/b", ["../a", "~/b"]),
    ],
)
def test_what_is_not_mapped_is_found_before_it_runs(command, stray):
    assert strays(command, {"127.0.0.1:1"}) == stray
