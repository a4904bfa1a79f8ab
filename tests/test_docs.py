import csv
import os
import re
import statistics
import subprocess
import sys

import pytest

import torchmoo
from tests import signatures
from tests.pages import TRAINING_BLOCKS, code_of, run_page
from tests.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "examples" / "README.md"]
PAGES += sorted((ROOT / "docs").rglob("*.md"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def case_of(page):
    return pytest.param(page, marks=[pytest.mark.slow] * (page.name == "frameworks.md"))


@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if code_of(page)], ids=name_of)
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


BENCHMARKS = ROOT / "docs" / "benchmarks"


def tables_of(page):
    """Each as a dict from a row's first cell to a dict by column."""
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE):
        header, _, *rows = ([c.strip() for c in r.split("|")[1:-1]] for r in table.splitlines())
        yield {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def saved(name):
    return list(csv.DictReader((BENCHMARKS / "tables" / name).read_text("utf-8").splitlines()))


def number(cell):
    return float(cell.split()[0])


def test_the_figures_on_real_data_agree_from_the_readme_down_to_each_data_set():
    repeated, (published, *_) = next(tables_of(PAGES[0])), tables_of(BENCHMARKS / "real-data.md")
    assert len(repeated) > 5
    assert repeated == {method: published[method] for method in repeated}
    for method, row in published.items():
        for setting in (name for name, cell in row.items() if cell and name != "Time"):
            cells = [r[method] for r in saved("real_data_sets.csv") if r["Setting"] == setting]
            mean = statistics.fmean(map(number, cells))
            assert number(row[setting]) == pytest.approx(mean, abs=0.1)


def test_the_readmes_other_figures_are_those_of_their_tables():
    text, physics = " ".join(PAGES[0].read_text().split()), saved("suite_physics.csv")
    for name, column in {
        "a `Balancer`": "Balancer, goals",
        "an expert's weights": "Expert",
    }.items():
        mean = statistics.geometric_mean(number(row[column]) for row in physics)
        (stated,) = re.findall(rf"([\d.]+) with {name}", text)
        assert float(stated) == pytest.approx(mean, rel=0.03)  # the cells have two digits
    for table in ("combine_time.csv", "combine_time_gpu.csv"):
        times = sorted((row["Balancer"] for row in saved(table)), key=float)
        assert f"{times[0]} to {times[-1]} times" in text
    (full_batch,) = (row for row in saved("suite_held_out.csv") if row["Problem"] == "Full batch")
    assert f"{number(full_batch['Balancer, goals'])} times the sum's error" in text
    seconds = [row["Seconds"].split(" / ") for row in saved("fronts_standard.csv")]
    assert f"[{len(seconds)} test problems]" in text
    faster = sum(float(ours) < float(genetic) for ours, _, genetic in seconds)
    assert f"on {faster} of them in less time" in text


def missing_from_the_reference(lines):
    reference = " ".join((ROOT / "docs" / "reference" / "api.md").read_text().split())
    return [line for line in lines if line not in reference]


def test_the_reference_has_every_public_signature():
    assert missing_from_the_reference(signatures.of_the_package()) == []


@pytest.mark.slow
def test_the_reference_has_the_integrations_signatures():
    """In another process, since DeepXDE changes torch's defaults."""
    command = [sys.executable, "-m", "tests.signatures"]
    environment = os.environ | {"DDE_BACKEND": "pytorch"}
    lines = subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()
    assert lines[-1].startswith("transformers.")
    assert missing_from_the_reference(lines) == []


def test_the_changelog_opens_with_this_release():
    assert re.findall(r"^## (.*)", PAGES[1].read_text(), re.MULTILINE)[0] == torchmoo.__version__


@pytest.mark.slow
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
