"""The manual's snippets run, what it points to exists, and it names all that is public."""

import dataclasses
import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import torchmem as tm
from examples import tutorial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ELSEWHERE = (tutorial.PAGE.name, "pretrained.md")  # the second downloads a model
NUMBER = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?%?)")
CODE = re.compile(r"```.*?```|`[^`]*`", re.DOTALL)
OPTIONS = inspect.signature(tm.to_memristive).parameters
SETTINGS = [  # the dataclasses that those options take
    name
    for name in tm.__all__
    if dataclasses.is_dataclass(getattr(tm, name))
    and any(name in re.findall(r"\w+", str(option.annotation)) for option in OPTIONS.values())
]


def text_of(page):
    return page.read_text(encoding="utf-8")


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def snippets(page):
    return re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if snippets(page) and page.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {"__name__": "snippet"}
    for snippet in snippets(page):
        exec(compile(snippet, str(page), "exec"), names)
    pyplot.close("all")


def as_shown(printed, shown):
    """The same words, and numbers as near as two runs of training leave them."""
    ours, theirs = (NUMBER.split(text or "") for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(map(near, ours[1::2], theirs[1::2]))


def near(printed, shown):
    ours, theirs = (float(text.rstrip("%").replace(",", "")) for text in (printed, shown))
    if shown.endswith("%"):  # the worse a chip, the more its accuracy depends on the weights
        return abs(ours - theirs) <= (2 if theirs > 90 else 6)
    return ours == pytest.approx(theirs, rel=0.2, abs=0)


def test_the_tutorial_prints_and_draws_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = text_of(tutorial.PAGE)
    printed, shown = (
        [output for _, output in tutorial.STEP.findall(text)]
        for text in (tutorial.with_real_outputs(page), page)
    )
    assert len(shown) == len(snippets(tutorial.PAGE))
    stale = [pair for pair in zip(printed, shown, strict=True) if not as_shown(*pair)]
    assert stale == [], "run python -m examples.tutorial"
    assert {path.name for path in tmp_path.iterdir()} == set(re.findall(r"\(figures/(.*)\)", page))

    # The verdict, which the prose draws from these figures.
    digital, ideal, blind, programmed, *_, worst = map(
        float, re.findall(r"([\d.]+)%", "".join(printed))
    )
    assert ideal == pytest.approx(digital, abs=0.15)
    assert blind < 30
    assert worst < digital - 2 < programmed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text_of(target))
            assert anchor in map(anchor_of, headings)


def test_the_map_of_the_paper_names_real_functions_and_tests():
    rows = re.findall(r"`(\S+): (\w+)` \| `(\S+): (\w+)`", text_of(ROOT / "docs" / "paper.md"))
    assert len(rows) > 20
    for source, name, test_file, test in rows:
        assert re.search(rf"(def|class) {name}\b", text_of(ROOT / "torchmem" / source)), name
        assert f"def {test}(" in text_of(ROOT / "tests" / test_file)


def missing(names, *pages):
    """Those that the pages do not set as code. A word of the prose does not count."""
    code = (span for page in pages for span in CODE.findall(text_of(ROOT / "docs" / page)))
    return sorted(set(names) - set(re.findall(r"\w+", " ".join(code))))


@pytest.mark.parametrize(
    ("module", "page"),
    [(tm, "api.md"), (tm.programming, "api.md"), (tm.plot, "plots.md"), (tm.presets, "presets.md")],
)
def test_every_public_name_is_on_its_page(module, page):
    assert missing(module.__all__, page) == []


def test_every_option_of_a_conversion_is_on_its_page():
    assert missing(OPTIONS, "converting.md") == []


@pytest.mark.parametrize("name", SETTINGS)
def test_every_field_of_a_setting_is_on_a_page_that_names_its_class(name):
    pages = [page for page in PAGES if not missing([name], page)]
    fields = [field.name for field in dataclasses.fields(getattr(tm, name))]
    assert min((missing(fields, page) for page in pages), key=len) == []
