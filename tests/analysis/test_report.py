import re

import pytest
from PIL import Image

from msbtm import metrics
from validation.commands import msbtm, sets

NAME = r"<script>$\oops{$"


@pytest.mark.slow
@pytest.mark.newest
def test_an_unfinished_run_gets_a_self_contained_page_with_its_text_escaped(tmp_path):
    (tmp_path / "model.py").write_text(
        "import msbtm\ndef build(note='<img src=x>'):\n"
        f"    return msbtm.Problem(drift=lambda t, x: -x, diffusion=1,"
        f" initial=msbtm.Gaussian([1], 1), names=[{NAME!r}])\n"
    )
    msbtm(
        "run",
        "model.py:build",
        "--out",
        "<b>",
        "--wall-time=0.1",
        *sets(output__every=0.001),
        cwd=tmp_path,
        status=75,
    )
    assert msbtm("report", "<b>", "--animate", cwd=tmp_path).strip() == str(tmp_path / "<b>/report.html")
    page = (tmp_path / "<b>/report.html").read_text()
    assert "has not reached its end" in page and "&lt;img src=x&gt;" in page
    assert "<script" not in page and "<b>" not in page
    sources = re.findall(r'(?:src|href)="([^"]*)', page)
    assert len(sources) >= 5 and all(source.startswith("data:image/") for source in sources)
    for name in ("particles", "density", "moments", "entropy", "health"):
        assert (tmp_path / f"<b>/figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert Image.open(tmp_path / f"<b>/figures/{name}.png").width > 500
    assert Image.open(tmp_path / "<b>/figures/animation.gif").n_frames == 2


@pytest.mark.long
def test_reproduce_draws_every_figure_for_both_recipes(tmp_path):
    msbtm("reproduce", "--out", tmp_path, *sets(time__end=0.1, particles=300))
    for recipe, limit in (("fast", 1e-4), ("paper", 2e-2)):
        assert metrics(tmp_path / f"harmonic-{recipe}").relative_fisher.max() < limit
    assert len(list(tmp_path.glob("figures/*_fast.pdf"))) == len(list(tmp_path.glob("figures/*_paper.png"))) == 5
    assert "relative Fisher divergence" in (tmp_path / "report.html").read_text()
