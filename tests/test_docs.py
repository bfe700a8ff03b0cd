"""The manual's examples run, and its links, commands and limits are real.

Each page is followed from top to bottom in an empty folder:

- a block whose first line is `# file: NAME` is saved under that name;
- `python` blocks run in one namespace (`py` marks a fragment, of which only the imports run);
- in `console` blocks, the lines `$ parddc ...`, `$ python ...` and `$ cd ...` run.

Sampling is cut short.
"""

import ast
import functools
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from typer.main import get_command
from typer.testing import CliRunner

import parddc
from parddc.cli.main import app
from parddc.data import files
from parddc.data.keys import DataKeys, TransitionKeys
from parddc.data.sources import table, workbooks
from parddc.games import limits as game_limits
from parddc.inference.sets import ellipsoid
from parddc.inference.sets import exact as identified_set
from parddc.model import limits
from parddc.sampler import settings
from parddc.shocks import family as mixture
from parddc.spec import document as specification_file
from parddc.spec import keys as schema

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = {"chains": 2, "warmup": 100, "draws": 100}
KEYS = {
    "data": ["path", "population", *DataKeys.model_fields],
    "transitions": TransitionKeys.model_fields,
    "prior": specification_file.PRIOR_KEYS,
    "sampler": specification_file.SAMPLER_KEYS,
    "simulate": schema.SimulateKeys.model_fields,
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@functools.cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page, *languages):
    return [token for token in tokens(page) if token.type == "fence" and token.info.strip() in languages]


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def run_parddc(words):
    target = None
    if ">" in words:
        *words, _, target = words
    if words[0] == "run":
        for key, short in SHORT.items():
            if f"--{key}" in words:
                at = words.index(f"--{key}") + 1
                words[at] = str(min(int(words[at]), 2 * short))  # so that a run can still be extended
            else:
                words.append(f"--{key}={short}")
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    # Runs this short may not be trusted.
    assert result.exit_code in ((0, 1) if words[0] == "diagnose" else (0,)), result.output
    if target:
        Path(target).write_text(result.stdout, encoding="utf-8")


def run_console(text, monkeypatch):
    for line in re.findall(r"^\$ ((?:parddc|python|cd) .*)", text.replace("\\\n", ""), re.MULTILINE):
        program, *words = shlex.split(line, comments=True)
        if program == "parddc":
            run_parddc(words)
        elif program == "cd":
            monkeypatch.chdir(words[0])
            monkeypatch.syspath_prepend(Path.cwd())
        else:
            monkeypatch.setattr(sys, "argv", words)
            runpy.run_path(words[0], run_name="__main__")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python", "console")], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_an_empty_folder(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(vars(parddc), "sample", functools.partial(parddc.sample, **SHORT))
    request.addfinalizer(functools.partial(sys.modules.pop, "model", None))  # an example's, if imported
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python", "console", "toml", "csv", "text"):
        if named := re.match(r"# file: (\S+).*\n", block.content):
            path = Path(named[1])
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block.content[named.end() :], encoding="utf-8")
            if path.suffix == ".py":
                request.addfinalizer(functools.partial(sys.modules.pop, path.stem, None))
        elif block.info == "python":
            exec(compile("\n" * (block.map[0] + 1) + block.content, str(page), "exec"), namespace)
        elif block.info == "console":
            run_console(block.content, monkeypatch)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py")], ids=lambda page: page.name)
def test_the_imports_of_a_pages_fragments_resolve(page):
    for block in blocks(page, "py"):
        fragment = ast.parse("\n" * (block.map[0] + 1) + block.content)
        imports = [node for node in ast.walk(fragment) if isinstance(node, ast.Import | ast.ImportFrom)]
        exec(compile(ast.Module(imports, type_ignores=[]), str(page), "exec"), {})


@each_page
def test_a_pages_specifications_have_real_tables_and_keys(page):
    for block in blocks(page, "toml"):
        for name, keys in tomllib.loads(block.content).items():
            assert name in specification_file.TABLES
            for table_keys in keys if isinstance(keys, list) else [keys]:
                assert set(table_keys) <= set(KEYS.get(name, table_keys))


@each_page
def test_a_pages_commands_and_flags_exist(page):
    commands = get_command(app).commands
    code = [t for t in (*tokens(page), *inline(page)) if t.type in ("fence", "code_block", "code_inline")]
    text = "\n".join(t.content for t in code if t.info not in ("python", "py", "toml", "text"))
    start = r"(?:^\s*(?:\$ )?|(?:mpiexec|mpirun|srun) .*?)"
    for name, rest in re.findall(
        start + r"parddc ([a-z][a-z-]+)(.*)", text.replace("\\\n", ""), re.MULTILINE
    ):
        assert name in commands
        flags = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        unquoted = re.sub(r"""'[^']*'|"[^"]*"|\s#.*""", "", rest)
        assert set(re.findall(r"(?<![\w=-])--[a-z][a-z-]*", unquoted)) <= {*flags, "--help"}


def anchors(page):
    pairs = zip(tokens(page), tokens(page)[1:], strict=False)
    titles = [text.content for token, text in pairs if token.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_a_pages_links_lead_somewhere(page):
    links = [t.attrs.get("href") or t.attrs["src"] for t in inline(page) if t.type in ("link_open", "image")]
    broken = []
    for link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert not broken


@each_page
def test_a_pages_paths_of_source_and_tests_exist(page):
    code = [token.content for token in inline(page) if token.type == "code_inline"]
    paths = [
        text for text in code if re.fullmatch(r"(parddc|tests|analysis|benchmarks|launch)/[\w./]*", text)
    ]
    assert not [path for path in paths if not (ROOT / path).exists()]


def test_the_architecture_page_has_the_layers_in_force():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    stated = re.findall(r"`(\w+)`", " ".join(cells))
    assert ["__main__", *stated] == project["tool"]["importlinter"]["contracts"][0]["layers"]


def test_the_architecture_page_has_each_layers_folders():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)`.*\|(.*)\|$", page, re.MULTILINE)
    stated = {f"{layer}/{folder}" for layer, cell in rows for folder in re.findall(r"`(\w+)`", cell)}
    packages = (ROOT / "parddc").glob("*/*/__init__.py")
    assert stated == {"/".join(path.parts[-3:-1]) for path in packages}


def test_the_readme_links_to_every_page():
    links = {token.attrs["href"] for token in inline(PAGES[0]) if token.type == "link_open"}
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= links


def test_the_stated_limits_are_those_in_force():
    stated = re.findall(r"\| ([\d,]+) \|$", (ROOT / "docs/limits.md").read_text("utf-8"), re.MULTILINE)
    assert [int(number.replace(",", "")) for number in stated] == [
        *(limits.MAX_STATES, limits.MAX_CHOICES, limits.MAX_PARAMETERS, limits.MAX_HORIZON),
        *(limits.MAX_FEATURE_VALUES, limits.MAX_TRANSITION_ENTRIES),
        *(game_limits.MAX_STATES, game_limits.MAX_PAYOFFS),
        *(settings.MAX_SAMPLED_COMPONENTS, mixture.MAX_COMPONENTS, table.MAX_ROWS, limits.MAX_SIMULATED_ROWS),
        limits.MAX_OBSERVED_POINTS,
        *(files.MAX_FILE_BYTES, workbooks.MAX_WORKBOOK_BYTES, specification_file.MAX_SPECIFICATION_BYTES),
        *(ellipsoid.MAX_DIMENSION, identified_set.MAX_CELLS),
    ]
