import re
from html.parser import HTMLParser

import pytest

import pfield as pf
from tests.support import product_of_two


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_good_fit_leads_with_the_answer(bell, readings, tmp_path):
    pf.write_report(bell, readings, tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    order = [
        "xc = 3.99 (3.75 to 4.22)",
        "No check found",
        "Map",
        "Estimates",
        "beside the posterior",
        "Identifiability",
        "Residuals",
        "gaussian_bell",
    ]
    assert re.search(".*".join(map(re.escape, order)), page.text, re.DOTALL)
    assert [link[:15] for link in page.links] == ["data:image/png;"] * 3
    with pytest.raises(pf.PfieldError, match="exists"):
        pf.write_report(bell, readings, tmp_path / "r.html")


def test_a_bad_fit_leads_with_its_warnings_and_text_stays_text(bell, readings, tmp_path):
    readings.loc[3, "reading"] = 127
    data = readings.assign(sensor="<script>A</script>")
    pf.write_report(product_of_two(bell), data, tmp_path / "r.html", title="<i>{{ 7 * 7 }}</i>")
    page = Page(tmp_path / "r.html")
    top = page.text.partition("Map")[0]
    for words in (
        "do not determine a and b",
        "form of the field",
        "(sensor <script>A</script>)",
        "improper",
        "<i>{{ 7 * 7 }}</i>",
    ):
        assert words in top
    assert not re.search(r"\ba = ", top)
    assert not {"script", "i"} & set(page.tags)


def test_a_model_without_a_map(tmp_path):
    model = pf.Model("level", {"level": pf.Free(0, 9)}, pf.Poisson())
    pf.write_report(model, {"reading": [3, 5, 4]}, tmp_path / "r.html")
    assert "level = 4.0" in Page(tmp_path / "r.html").text


def test_labels_stay_as_typed_in_the_report(tmp_path):
    model = pf.Model("level", {"level": pf.Free(0, 9, per="kind")}, pf.Gaussian(1))
    data = {"kind": ["$x^$", "$x^$", "`a`", "`a`"], "reading": [3, 5, 4, 4.5]}
    pf.write_report(model, data, tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "level[$x^$] = 4.0" in page.text
    assert "level[`a`] = 4.2" in page.text
    assert "Each parameter's likelihood" in (tmp_path / "r.html").read_text().replace("&#39;", "'")
