import shutil

import pytest

from tests.cli.support import ok, read_csv, read_json, tiny_flags, write_plants

NAMES = (
    "<img src=x onerror=alert(1)>",
    '<script>alert(2)</script>{{ 7*7 }} &amp; "q" é',
    "Long" * 30,
)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, found), None)):
        pytest.skip("there is no chromium on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=program, args=quiet)
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def bundle(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = write_plants(folder / "data", photos=2)
    rows = ["path,label,observation", "<i>gone.png,x,y"]
    for photo in sorted(data.glob("*/*/*.png")):
        photo = photo.rename(photo.with_stem(f"{photo.stem}' onload='alert(3)"))
        label = NAMES[("elm", "oak", "yew").index(photo.parts[-3])].replace('"', '""')
        rows.append(f'{photo},"{label}",<i>{photo.parts[-3]}{photo.parent.name}')
    (data / "list.csv").write_text("\n".join(rows), "utf-8")
    ok("run", data / "list.csv", "--out", folder / "out", *tiny_flags(folder), "--alpha", 0.5)
    return folder / "out"


@pytest.fixture
def opened(browser, bundle, tmp_path):
    """The page, alone in a folder, and all that it asked for or did."""
    file = shutil.copyfile(bundle / "report.html", tmp_path / "report.html")
    # Without its security policy, so that this tests the page and not the browser.
    context = browser.new_context(bypass_csp=True, offline=True)
    page, events = context.new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: events.append(message.text))
    page.goto(file.as_uri())
    yield page, [event for event in events if event != file.as_uri()]
    context.close()


def test_the_page_asks_for_nothing_and_every_picture_shows(opened):
    page, events = opened
    assert [event for event in events if not event.startswith("data:")] == []
    assert all(page.evaluate("[...document.images].map(image => image.naturalWidth)"))
    assert page.locator(".charts img").count() == 2
    assert page.locator(".photos img").count() == 2 * page.locator("article").count() > 0


def test_names_stay_text(opened):
    page, _ = opened
    assert sorted(page.locator("#classes tbody th").all_inner_texts()) == sorted(NAMES)
    assert page.locator("script, [onerror], [onload], i:not(.track i)").count() == 0
    assert "observation <i>" in page.locator("article").first.inner_text()
    assert "<i>gone.png" in page.locator("#data").inner_text()


def test_the_figures_are_the_results(opened, bundle):
    page, _ = opened
    results = read_json(bundle / "results.json")
    assert page.inner_text("#coverage") == f"{results['overall']['coverage']['value']:.1%}"
    shown = page.locator("#methods tbody tr:not(.soft) td").all_inner_texts()
    assert [cell.split() for cell in shown] == [
        [f"{float(row['coverage']):.0%}", f"{float(row['mean_size']):.1f}"]
        for row in read_csv(bundle / "results.csv")
    ]
    assert f"{results['top_k']['1']['inputs']:.1%}" in page.inner_text("#accuracy")
    assert f"{results['exchangeability']['correlation']:.2f}" in page.inner_text("#exchangeability")
    assert "at least 50%" in page.inner_text("#guarantee")


def test_a_miss_is_a_set_without_its_class(opened):
    page, _ = opened
    assert page.locator("article.miss").count()
    assert page.locator("article.hit").count()
    for article in page.locator("article").all():
        listed = article.locator("li bdi").all_inner_texts()
        is_hit = article.get_attribute("class") == "hit"
        assert (article.locator("h3").inner_text() in listed) == is_hit


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_the_screen(opened, width):
    page, _ = opened
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == width
