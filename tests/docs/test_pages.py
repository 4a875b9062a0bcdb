"""What the prose points to is there, and what is there is in the prose."""

import re

import pytest

from tests.docs.commands import every_job, flags_of, job_of
from tests.docs.pages import PAGES, ROOT, anchors, links, prose, spans

JOBS = dict(every_job())
FLAGS = {flag for job in JOBS.values() for flag in flags_of(job)} | {"--help"}
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)
TARGETS = re.search(r"\.PHONY: (.*)", (ROOT / "Makefile").read_text())[1].split()
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_links_and_anchors_resolve(page):
    for link in links(prose(page)):
        if not link.startswith("https://"):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), link
            assert not anchor or anchors(target).count(anchor) == 1, link


def test_the_readme_s_table_has_every_page():
    table = prose(PAGES[0]).partition("## Manual")[2]
    assert {ROOT / link for link in links(table)} >= set(PAGES[1:])


def test_every_command_flag_and_make_target_is_mentioned():
    words = set(re.findall(r"--[\w-]+", MANUAL))
    assert [name for name in JOBS if name not in MANUAL] == []
    assert sorted(FLAGS - words) == []
    assert [name for name in TARGETS if not re.search(rf"make {name}(?![\w-])", MANUAL)] == []


@each_page
def test_the_commands_and_flags_in_the_prose_exist(page):
    for span in spans(page):
        words, flags = span.split(), set(re.findall(r"(?<!\S)--[\w-]+\w(?![\w-])", span))
        if f"clearwell {words[0]}" in JOBS and flags:
            words.insert(0, "clearwell")
        if words[0] == "clearwell":
            assert flags <= flags_of(job_of(words[1:])[0]) | {"--help"}, span
        elif words[0] == "make":
            assert words[1] in TARGETS, span
        elif words[0] in flags:
            assert flags <= FLAGS, span
