import doctest
import inspect
import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import yaml

import irsfd_jax as irs
from tests.command import run_of

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "example",
    [*sorted(ROOT.glob("examples/*.py")), ROOT / "examples/irs_place.yaml"],
    ids=lambda x: x.stem,
)
def test_the_docs_show_each_example_as_it_is(example):
    pages = [page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")]
    code = example.read_text(encoding="utf-8")
    if example.stem != "graph_network":
        assert any(code in page for page in pages)
        return
    page = (ROOT / "docs/learning.md").read_text(encoding="utf-8")  # it shows parts alone
    lines = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)).splitlines()
    assert lines and all(line in code for line in lines)


def test_the_citation_has_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == ("irsfd-jax", irs.__version__)


def test_own_channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metrics = runpy.run_path(f"{ROOT}/examples/own_channels.py")["metrics"]
    again = irs.rate_bound(irs.load_problem("drops.mat"), irs.load_design("design.mat"))
    assert float(again.mean()) == pytest.approx(float(metrics.bound.mean()), rel=1e-5)


def test_gradients():
    result = runpy.run_path(f"{ROOT}/examples/gradients.py")
    assert result["after"] > result["before"]


def test_the_cramer_rao_trade_off_is_the_published_one(capsys, optimised, unstored):
    runpy.run_path(f"{ROOT}/examples/cramer_rao.py")
    found = np.array(re.findall(r"([\d.]+) nats, bound ([\d.]+)", capsys.readouterr().out), float)
    published = [[9.056, 2.175], [12.589, 3.353], [13.658, 6.776]]
    signs = np.array([[0.1, -1], [1, -1], [10, -1]])
    # Their 50 drops are others than ours.
    np.testing.assert_allclose((signs * found).sum(1), (signs * published).sum(1), rtol=0.03)


def test_the_numpy_solver_of_the_docs_nulls_each_other_user():
    page = (ROOT / "docs/own_solver.md").read_text(encoding="utf-8")
    (code,) = (x for x in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "NumpySolver" in x)
    exec(code.partition("solvers = ")[0], names := {})
    problem = irs.draw_problem(irs.Scenario.downlink(irs_size=0), 2)
    beams = irs.solve(problem, names["zero_forcing"]).design.dl_precoders
    gains = abs(problem.bs_to_dl.estimate[0, :, 0] @ beams[0, :, :, 0].T)
    assert float(gains.trace() / gains.sum()) == pytest.approx(1, abs=1e-4)


def test_the_tutorial_runs_in_a_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    notebook.cells.append(
        nbformat.v4.new_code_cell("assert len(gaps) == 4 and min(gaps.ci_low) > 0")
    )
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = [
        kind for x in notebook.cells for y in x.get("outputs", []) for kind in y.get("data", [])
    ]
    assert shown.count("image/png") == 2 and shown.count("text/html") == 2
    assert not list(tmp_path.iterdir())


def test_the_readmes_sweep_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    exec(code, {})
    assert (tmp_path / "rates.pdf").stat().st_size > 5000


def test_the_docs_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("results/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_gallery_has_each_figure_with_its_command():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    figures = list(ROOT.glob("results/*/*.png"))
    assert figures
    for figure in figures:
        assert figure.relative_to(ROOT).as_posix() in page
        assert figure.with_name("command.txt").read_text(encoding="utf-8") in page


@pytest.mark.parametrize("name", irs.__all__)
def test_a_public_name_explains_its_arguments_and_its_example_holds(name):
    public = getattr(irs, name)
    members = [x for key, x in vars(public).items() if not key.startswith("_")]
    methods = [x for x in members if inspect.isroutine(x) or inspect.isdatadescriptor(x)]
    for each in [public, *methods]:
        assert each.__doc__ and not each.__doc__.startswith(f"{name}("), each
    if inspect.isfunction(public):
        assert all(word in public.__doc__ for word in inspect.signature(public).parameters)
    examples = doctest.DocTestParser().get_doctest(
        public.__doc__, {"irs": irs, "np": np}, name, "", 0
    )
    assert examples.examples or name not in ("simulate", "solve", "evaluate", "make_problem")
    assert not doctest.DocTestRunner(verbose=False).run(examples).failed


def test_each_setting_in_the_table_of_terms_is_taken():
    given = re.findall(r"`([\w.]+=[\w-]+)`", (ROOT / "docs/terms.md").read_text("utf-8"))
    assert len(given) > 12
    for each in given:
        key, value = each.split("=")
        base = [] if key == "scenario" else ["scenario=downlink"]
        assert str(run_of(*base, each).sweep.points[0].settings[key]).removesuffix(".0") == value
