"""Every command and config that the manual prints is run, so that it cannot drift."""

import pytest

from tests.manual import scenes
from tests.manual.printed import WRITTEN
from tests.manual.reader import Reader, shows
from tests.test_install import offline, wheelhouse  # noqa: F401 (the README's scene asks for them)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.name)
def test_the_page_works_as_printed(page, tmp_path, request):
    scene = getattr(scenes, page.stem.lower().replace("-", "_"), scenes.an_example)
    with Reader(page.read_text("utf-8"), tmp_path) as reader:
        scene(reader, request.getfixturevalue)
        reader.finish()


@pytest.mark.parametrize(
    ("markdown", "complaint"),
    [
        ("Run `filterctl check --stricter plant.toml`.", "No such option"),
        ("1. Do this:\n\n   ```sh\n   true\n   false\n   ```", "prints: false"),
        ("```console\n$ echo good\nbad\n```", "good"),
        ("```toml\n[feed]\npresure_kpa = 1\n```", "presure_kpa"),
        ("Set `[cycle] repeat = 7`.", "repeat"),
        ("Set `colour = 7`.", "which table colour"),
        ('Send `{"action": "float", "value_m": 1}`.', "column"),
        ("```yaml\nkey: 1\n```", "No test knows"),
        ("```\nfilterctl --help\n```", "No test knows"),
        ("`sudo systemctl mask filterctl`", "Not in on_debian"),
        ("`make figures ARGS=nothing`", "nothing"),
        ("`echo https://plant.example/`", "Give a swap"),
    ],
)
def test_a_mistake_in_a_page_is_caught(markdown, complaint, tmp_path):
    with Reader(markdown, tmp_path) as reader, pytest.raises(AssertionError, match=complaint):
        reader.finish()


@pytest.mark.parametrize("noise", ["0", "1e-05", "-2e-05", "-0.00012", "1.5e+03"])
def test_a_measurement_may_differ_from_the_one_shown_but_no_word(noise):
    shown = "mass      0   -   0  good  unit 1, register 0\n"
    out = f"mass  {noise}  -  {noise}  good  unit 1, register 0\n"
    assert shows(out, shown)
    assert not shows(out.replace("good", "stale"), shown)
    assert not shows(out.replace("register 0", "register 1"), shown)
