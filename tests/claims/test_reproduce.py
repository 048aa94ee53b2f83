import base64
import dataclasses
import json
import re
import threading

import matplotlib
import numpy as np
import pytest
from claims.coin_paper import PAPER, heads, paper, single

from plasticity_jax.claims.records import Figure, Findings, Study
from plasticity_jax.claims.reproduce import StudyError, reproduce
from plasticity_jax.support.errors import InputError


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "new" / "folder"
    before = dict(matplotlib.rcParams.copy())
    reproduce(PAPER, seed=5, out=folder, quiet=True)
    assert dict(matplotlib.rcParams.copy()) == before
    return folder


def test_claims_file(out):
    record = json.loads((out / "claims.json").read_text(), parse_constant=pytest.fail)
    assert record["format"] == 1
    assert [(row["id"], row["kind"], row["verdict"]) for row in record["claims"]] == [
        ("fair", "claim", "reproduced"),
        ("worn", "claim", "qualitative"),
        ("bent", "claim", "not_reproduced"),
        ("fair-again", "control", "reproduced"),
    ]
    worn = record["claims"][1]
    assert (worn["paper"], worn["n"], worn["fitted"]) == ("coin", 20, ["bias = 0.56"])
    assert worn["published"] == {"heads (%)": 50}
    assert worn["measured"]["heads (%)"]["mean"] == heads(range(5, 25), 0.56).mean()


def test_figures_come_with_their_data(out):
    expected = heads(range(5, 25), 0.5)
    data = json.loads((out / "coin/heads.json").read_text())["data"]
    assert data["heads_percent"] == expected.tolist()
    columns = np.loadtxt(out / "coin/heads.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(columns[:, 1], expected)
    assert (out / "coin/table1.table.csv").read_text().splitlines()[1] == f"50,{expected[0]}"


def test_page_is_self_contained_and_escaped(out):
    html = (out / "index.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]*)"', html)
    assert all(link.startswith(("data:", "#")) for link in links)
    assert base64.b64encode((out / "coin/heads.png").read_bytes()).decode() in html
    for text in (PAPER.citation, PAPER.model, *PAPER.errata, *PAPER.departures, *PAPER.fitted):
        assert text in html
    assert "&lt;b&gt;bent&lt;/b&gt; &amp;" in html
    assert "1 not reproduced" in html and "1 partly" in html
    assert "provisional" not in html


def test_quick_run_says_that_it_is_provisional(tmp_path, capsys):
    reproduce(paper(Study("one", single("one"))), quick=True, out=tmp_path)
    printed = capsys.readouterr()
    assert "provisional" in printed.out and "1 reproduced" in printed.out
    assert "1 of 1 studies" in printed.err and "1 of 1 studies" not in printed.out
    assert "provisional" in (tmp_path / "index.html").read_text(encoding="utf-8")


def test_extensions_run_on_request_and_no_folder_means_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = reproduce([PAPER, PAPER], extensions=True, out=None, quiet=True)
    assert report.tally("coin", "extension") == {"reproduced": 1}
    assert not list(tmp_path.iterdir())


def test_studies_overlap_but_are_reported_in_order():
    third_started = threading.Event()

    def first(settings):
        assert third_started.wait(30)
        return single("a")(settings)

    def third(settings):
        third_started.set()
        return single("c")(settings)

    studies = Study("1", first), Study("2", single("b")), Study("3", third)
    report = reproduce(paper(*studies), workers=2, out=None, quiet=True)
    assert [row["id"] for row in report.claims] == ["a", "b", "c"]


def test_a_crash_loses_nothing_else(tmp_path):
    broken = Figure("broken", "", lambda figure, data: data["y"], {"x": [1]})
    studies = [
        Study("crash", lambda settings: 1 / 0),
        Study("nothing", lambda settings: None),
        Study("picture", lambda settings: Findings(figures=[broken])),
        Study("fine", single("fine")),
    ]
    with pytest.raises(StudyError, match="study crash: ZeroDivisionError") as caught:
        reproduce(paper(*studies), out=tmp_path, quiet=True)
    assert len(caught.value.report.failures) == 3
    record = json.loads((tmp_path / "claims.json").read_text())
    assert [row["id"] for row in record["claims"]] == ["fine"]
    assert len(record["failures"]) == 3
    assert "incomplete" in (tmp_path / "index.html").read_text(encoding="utf-8")


def test_ids_are_unique_across_papers():
    papers = [paper(Study("s", single("same")), name=name) for name in ("one", "two")]
    with pytest.raises(StudyError, match="two, claim same: this name is used more than once"):
        reproduce(papers, out=None, quiet=True)


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_an_unwritable_folder_is_refused_before_the_run(tmp_path, name):
    (tmp_path / "file").write_text("kept")
    ran = []
    with pytest.raises(InputError, match="Cannot write the report"):
        reproduce(paper(Study("s", ran.append)), out=tmp_path / name)
    assert not ran and (tmp_path / "file").read_text() == "kept"


def test_two_different_papers_of_one_name_are_refused():
    other = dataclasses.replace(PAPER, title="Another")
    with pytest.raises(InputError, match="Two different papers are called"):
        reproduce([PAPER, other], out=None, quiet=True)
