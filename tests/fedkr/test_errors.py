import pytest

from fedkr.notes import prefix_with_site


@pytest.mark.parametrize(
    ("site", "remark", "shown"),
    [
        ("north", "sites/north.csv: a gap.", "sites/north.csv: a gap."),
        ("a", "data.csv: a gap.", "a: data.csv: a gap."),
        ("data (2)", "data.csv: a gap.", "data (2): data.csv: a gap."),
    ],
)
def test_a_note_names_its_site_once(site, remark, shown):
    assert prefix_with_site(site, remark) == shown
