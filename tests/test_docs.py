import os
import re
import subprocess
import sys

import pytest

import torchmoo
from tests.pages import TRAINING_BLOCKS, code_of, run_page
from tests.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "examples" / "README.md"]
PAGES += sorted((ROOT / "docs").rglob("*.md"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=name_of)
def test_the_code_on_a_page_runs_and_what_trains_learns(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "frameworks.md":  # they change torch's defaults and the environment
        command = [sys.executable, "-m", "tests.pages", page]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    else:
        assert run_page(page) == TRAINING_BLOCKS.get(page.name, 0)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text()
    names = [f"::: torchmoo.{name}\n" for name in torchmoo.__all__]
    names += [f"`{name}`" for name in (*torchmoo.metrics.__all__, *torchmoo.problems.__all__)]
    assert [name for name in names if name not in reference] == []


def test_the_changelog_opens_with_this_release():
    assert re.findall(r"^## (.*)", PAGES[1].read_text(), re.MULTILINE)[0] == torchmoo.__version__


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_outside_the_checkout_without_extras(source, tmp_path):
    def pip(*arguments):
        options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
        subprocess.run([sys.executable, "-m", "pip", *arguments, *options], check=True)

    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    pip("install", package, "--target", tmp_path)
    assert (tmp_path / "torchmoo" / "py.typed").exists()

    extras = ["qpth", "cvxpy", "matplotlib", "mlxtend", "torchvision", "lightning", "accelerate"]
    hide = f"import sys; sys.modules.update(dict.fromkeys({extras}))"
    script = "\n".join([hide, *code_of(PAGES[0]), "print(torchmoo.__file__)"])
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1].startswith(str(tmp_path))
