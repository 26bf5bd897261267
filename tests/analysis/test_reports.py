import csv
import io
import json
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from rich.console import Console

from analysis.formats.data import as_csv, as_json
from analysis.formats.page import as_html
from analysis.formats.terminal import show
from analysis.sections import sections_of
from analysis.study import Study, combine, load_study, score
from federation.errors import InputError
from federation.settings import POLICIES
from tests.analysis.workloads import log_of, schema_of
from tests.browser import chromium, find_chromium
from traces.simulation import simulate

NAME = "<script>x</script> $\\b$ [red]"
HOSTILE = ["=cmd|'/c calc'!A1", "SELECT <script>alert(1)</script> \x1b[2J [/bold]", "  @SUM(1)"]


def box(ra, side=1):
    return f"SELECT mag FROM sky WHERE ra BETWEEN {ra} AND {ra + side} AND dec BETWEEN 0 AND {side}"


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    tables = {
        "a.t": (1000, {"x": "bigint", "y": "real", NAME: "real"}),
        "b.sky": (10**8, {"ra": "float", "dec": "float", "mag": "real"}),
    }
    return schema_of(tmp_path_factory.mktemp("schema"), tables)


def study_of(schema, yields, policies=POLICIES, granularities=("column",), sizes=(10**7,)):
    runs = simulate(log_of(yields), schema, policies, granularities, sizes, keep_answers=False)
    return Study("<b>log</b>", score(runs))


def report(study):
    return as_json(study.title, sections_of(study))


@pytest.fixture(scope="module")
def study(schema):
    yields = [(f'SELECT x, "{NAME}" FROM t', 3000), (box(10), 90_000)] * 12
    hostile = [(statement, 1) for statement in HOSTILE]
    return study_of(schema, yields + hostile, POLICIES, ("column", "region"), (1000, 10**7, 10**8))


def test_the_parts_add_up_to_the_whole(study):
    found, run = report(study), study.focus.run
    for table in ("sites", "tables", "columns"):
        for key in ("sequence_bytes", "bypass_bytes", "fetch_bytes", "used_bytes"):
            total = sum(row[key] for row in found[table])
            assert total == pytest.approx(run.totals()[key], abs=len(found[table]))
    columns = {row["column"]: row["sequence_bytes"] for row in found["columns"]}
    assert columns["a.t.x"] == 12 * 3000 * 8 / 12
    ends = {(r["policy"], r["granularity"]): r["total_bytes"] for r in found["cumulative"]}
    assert ends[run.policy, run.granularity] == run.total_bytes
    assert all(8 <= cell["ra0"] < cell["ra1"] <= 12 for cell in found["cells"])


def test_it_recommends_the_smallest_cache_that_does_as_well(study):
    assert (study.best.run.granularity, study.best.run.capacity) == ("region", 10**7)
    assert report(study)["text"]["Recommendation"][0].startswith("Cache, using")


@pytest.mark.parametrize("policies", [POLICIES, ["gds"], ["none"]])
def test_it_says_not_to_cache_where_that_is_the_truth(schema, policies):
    study = study_of(schema, [("SELECT x FROM t", 10)] * 20, policies)
    assert report(study)["text"]["Recommendation"][0] == "Do not cache."


def test_findings_hold_or_fail_by_the_figures(schema):
    def verdicts(repeats):
        yields = [("SELECT x FROM t", 3000)] * repeats
        study = study_of(schema, yields, granularities=("table", "column"))
        return [row["verdict"] for row in report(study)["findings"]][:3]

    assert verdicts(100) == ["holds", "holds", "does not hold"]
    assert verdicts(10)[0] == "does not hold"


def test_containment_needs_the_box_and_the_columns(schema):
    wider = box(11).replace("mag", "ra")
    yields = [(sql, 10) for sql in (wider, box(11), box(10, 4), box(12), box(13.5), wider)]
    (row,) = report(study_of(schema, yields, ["none"]))["containment"]
    assert (row["with_footprint"], row["contained"]) == (6, 2)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_and_hostile_text_stays_text(study):
    page = Page(as_html(study.title, sections_of(study)))
    assert not page.tags & {"script", "b", "link"}
    assert all(text in page.text for text in ("<script>alert(1)</script>", NAME, "<b>log</b>"))
    assert all(source.startswith(("#", "data:")) for source in page.sources)
    images = [source for source in page.sources if source.startswith("data:")]
    charts = [ElementTree.fromstring(b64decode(image.partition(",")[2])) for image in images]
    assert len(charts) == 6
    assert not [node for chart in charts for node in chart.iter() if node.tag.endswith("script")]
    assert any(NAME in "".join(chart.itertext()) for chart in charts)


def test_hostile_text_stays_text_in_csv_and_the_terminal(study):
    rows = list(csv.DictReader(io.StringIO(as_csv(sections_of(study), "skipped"))))
    assert [row["statement"] for row in rows] == [f"'{HOSTILE[0]}", HOSTILE[1], f"'{HOSTILE[2]}"]
    out = io.StringIO()
    show(sections_of(study), Console(file=out, force_terminal=False))
    assert "\x1b" not in out.getvalue()
    assert "[/bold]" in out.getvalue() and NAME in out.getvalue()


def test_the_saving_is_split_by_kind_and_survives_saving(schema, tmp_path):
    log = log_of([(f"SELECT x FROM t WHERE x = {n % 6}", 3000) for n in range(12)])
    runs = [
        run
        for keeps in (True, False)
        for run in simulate(log, schema, ["none", "gds"], ["column"], [10**7], keep_answers=keeps)
    ]
    Study("", score(runs)).save(tmp_path / "runs")
    found = report(load_study(tmp_path / "runs"))
    keys = ("kept_bytes", "loaded_bytes", "fetch_bytes", "saved_bytes")
    assert {row["run"]: [row[key] for key in keys] for row in found["savings"]} == {
        "none with keeping": [18_000, 0, 0, 18_000],
        "gds with keeping": [0, 36_000, 8000, 28_000],
        "gds": [0, 36_000, 8000, 28_000],
    }
    ends = {row["run"]: row["total_bytes"] for row in found["cumulative"]}
    assert (ends["none"], ends["none with keeping"]) == (36_000, 18_000)


def as_replayed(study, scale):
    """As if each yield had been measured to be larger."""
    own = study.workload
    workload = replace(own, method="replayed", yields=own.yields * scale)
    runs = [replace(r.run, workload=workload, bypass=r.run.bypass * scale) for r in study.results]
    return Study("replay", score(runs))


def test_replayed_and_simulated_figures_are_never_mixed(schema):
    def at(*sizes):
        return study_of(schema, [("SELECT x FROM t", 300)] * 9, ["none"], sizes=sizes)

    studies = [at(10**5, 10**7), as_replayed(at(10**4), 2), as_replayed(at(10**6), 3)]
    found = report(combine(studies))
    for prefix, sizes, bound in (("", [10**4, 10**6], 5400), ("simulated_", [10**5, 10**7], 2700)):
        assert [row["cache_size"] for row in found[f"{prefix}breakdown"]] == sizes
        assert [row["lower_bound"] for row in found[f"{prefix}hindsight"]] == [bound] * 2
    titles = [section.title for section in sections_of(combine(studies))]
    assert [title for title in titles if title.startswith("Cost against")] == [
        "Cost against cache size (replayed)",
        "Cost against cache size (simulated)",
    ]


@pytest.mark.skipif(not find_chromium(), reason="Chromium is not installed")
def test_the_page_fits_a_phone(study):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.set_content(as_html(study.title, sections_of(study)))
        page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
        too_wide = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"
        assert page.locator("html, .table").evaluate_all(too_wide) == 0
        scales = page.locator("img").evaluate_all("all => all.map(i => i.width / i.naturalWidth)")
        assert len(scales) == 6 and min(scales) > 0.85


def test_saved_runs_give_the_same_report(study, tmp_path):
    study.save(tmp_path / "runs")
    assert json.dumps(report(load_study(tmp_path / "runs"))) == json.dumps(report(study))


def test_damaged_and_newer_files_are_refused(study, tmp_path):
    path = tmp_path / "runs.npz"
    study.save(path)
    for content in (path.read_bytes()[:2000], b"", b"statement\nSELECT 1\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="no saved runs"):
            load_study(path)
    header = json.dumps({"format": "bypass-yield runs", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(InputError, match="newer"):
        load_study(path)
