from tests.end_to_end.public_names import public_names
from tests.paths import FIXTURES

PROMISED = FIXTURES.parent / "public-names.txt"


def test_no_public_name_is_lost_and_none_is_added_unawares():
    """To add a name, list them anew into the file. One that has been released is never taken out of it."""
    lines = (line.split(": ") for line in PROMISED.read_text("utf-8").splitlines())
    assert dict(public_names()) == {place: set(names.split()) for place, names in lines}
