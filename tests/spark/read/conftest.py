import pytest


@pytest.fixture(params=["local", "spark"])
def engine(request):
    """The session, or None for the local engine. `-k local` runs these tests without Java."""
    return request.getfixturevalue("spark") if request.param == "spark" else None
