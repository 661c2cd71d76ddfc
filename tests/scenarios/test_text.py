import codecs
import os
import unicodedata

import pytest

from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits
from paretomesh.scenarios.graphs.formats import read_graph
from paretomesh.scenarios.loading import load
from paretomesh.scenarios.prepare import prepare
from paretomesh.scenarios.readers.toml import read_toml
from support.scenario_files import bits, scenario_text, team_of, write

WORLD = scenario_text(("Zoë", "Москва", "東京 🤖"), first='priorities = { "Zoë" = 3, "*" = 1 }')
FORMS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "trailing spaces": lambda text: text.replace("\n", " \t\n"),
    "a space after a name": lambda text: text.replace('name = "Zoë"', 'name = "Zoë "'),
    "a decomposed accent": lambda text: text.replace("ë", unicodedata.normalize("NFD", "ë"), 1),
    "an end-of-file mark": lambda text: text + "\x1a",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_scenario_equals_its_clean_twin(tmp_path, form):
    assert bits(team_of(tmp_path, FORMS[form](WORLD))) == bits(team_of(tmp_path, WORLD))


def test_western_text_in_a_code_page_is_read_with_a_note(tmp_path):
    text = scenario_text(("Zoë", "Größe", "São Paulo")).replace("y^2", "2·y²")
    team = team_of(tmp_path, text.encode("cp1252"))
    assert bits(team) == bits(team_of(tmp_path, text))
    assert "Windows-1252" in team.warnings[0] and "Zoë" in team.warnings[0]


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("東京", "cp932"),
        ("北京", "gbk"),
        ("Café", "mac-roman"),
    ],
)
def test_other_code_pages_are_refused_by_line(tmp_path, name, page):
    with pytest.raises(InputError, match=r"line \d+ would read .* Save it as UTF-8"):
        team_of(tmp_path, scenario_text((name, "b")).encode(page))


def test_a_code_page_does_not_matter_in_a_comment(tmp_path):
    team = team_of(tmp_path, ("# Сценарий\n" + scenario_text()).encode("cp1251"))
    assert bits(team) == bits(team_of(tmp_path, scenario_text())) and not team.warnings


def test_paths_with_spaces_and_backslashes_start_at_the_scenario(tmp_path):
    folder = tmp_path / "my données"
    write(folder / "the graphs" / "a b.txt", "ada ben\nben cyd\n")
    path = write(folder / "a team.toml", scenario_text(network=r"file = 'the graphs\a b.txt'"))
    assert prepare(load(path)).plan.edges == ((0, 1), (1, 2))


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("step = 0,5", "decimal point"),
        ("rounds = 10,000", "no commas"),
        ("step = .5", "both sides"),
        ("name = “a”", "curly quotes"),
        ("objective = x^2", "double quotes"),
        ('objective = "x^2 +\ny^2"', "triple quotes"),
        ('file = "C:\\data\\graph.gml"', "paths with /"),
        ("leave = True", "lower case"),
        ("a = 2", "each key once"),
    ],
)
def test_bad_toml_gets_its_line_and_a_remedy(tmp_path, line, remedy):
    with pytest.raises(InputError, match=remedy) as caught:
        read_toml(write(tmp_path / "a.toml", f"a = 1\n{line}\n"), [])
    assert "a.toml" in str(caught.value) and line.partition("\n")[0] in str(caught.value)


@pytest.mark.parametrize(
    "content",
    ["a = " + "[" * 10_000, "a." * 100_000 + "a = 1", "a = " + "9" * 10_000, bytes(range(256))],
    ids=["brackets", "dots", "digits", "binary"],
)
def test_monstrous_toml_gets_a_short_refusal(tmp_path, content):
    with pytest.raises(InputError) as caught:
        read_toml(write(tmp_path / "a.toml", content), [])
    assert len(str(caught.value)) < 700


def test_what_is_not_a_readable_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    causes = {"pipe": "a pipe", ".": "a folder", "huge.toml": "32 MiB", "hug.toml": "'huge.toml'"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_graph(tmp_path / name, [])


def test_a_no_break_space_in_a_name_is_a_space(tmp_path):
    text = scenario_text(["St Ives", "ben"], network='edges = [["St Ives", "ben"]]')
    pasted = text.replace("St Ives", "St\xa0Ives", 1)
    assert bits(team_of(tmp_path, pasted)) == bits(team_of(tmp_path, text))


def test_the_format_number(tmp_path):
    assert bits(team_of(tmp_path, "format = 1\n" + WORLD)) == bits(team_of(tmp_path, WORLD))
    with pytest.raises(InputError, match="format: 2 is for a newer paretomesh"):
        team_of(tmp_path, "format = 2\nnovelty = true\n" + WORLD)
