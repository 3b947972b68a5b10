import urllib.request

import pytest

from tests.docs.walkthroughs import PAGES, agree, pictures_of, reader_in


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_reader_gets_what_the_page_shows(page, tmp_path):
    with reader_in(tmp_path) as reader:
        shown, printed = page.read_text().splitlines(), reader.follow(page).splitlines()
        differences = [pair for pair in zip(shown, printed, strict=False) if not agree(*pair)]
        assert not differences[:3], "if these are right, run `python -m tests.docs.regenerate` and reread the page"
        assert len(shown) == len(printed)
        (picture,) = pictures_of(page)
        if reader.console_url:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(reader.console_url) as reply:
                assert b"kalmand" in reply.read()
        else:
            assert (tmp_path / picture.name).read_bytes().startswith(b"\x89PNG")


def test_outputs_may_differ_only_a_little():
    shown = "T7  accepted 50.76000 1.4 m/s, 3 tracks"
    assert agree(shown, "T12 accepted  50.76010 1.6 m/s, 3 tracks")
    for old, new in (("accepted", "rejected"), ("50.76000", "50.77000"), ("1.4", "2.4"), ("3 t", "4 t"), ("1.4", "")):
        assert not agree(shown, shown.replace(old, new))
