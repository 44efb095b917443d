import re
import runpy
from pathlib import Path

import pytest

import irsfd_jax as irs

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda x: x.stem)
def test_the_docs_show_each_example_as_it_is(example):
    pages = [page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md")]
    assert any(example.read_text(encoding="utf-8") in page for page in pages)


def test_own_channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metrics = runpy.run_path(f"{ROOT}/examples/own_channels.py")["metrics"]
    again = irs.rate_bound(irs.load_problem("drops.mat"), irs.load_design("design.mat"))
    assert float(again.mean()) == pytest.approx(float(metrics.bound.mean()), rel=1e-5)


def test_gradients():
    result = runpy.run_path(f"{ROOT}/examples/gradients.py")
    assert result["after"] > result["before"]


def test_the_docs_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("results/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
