import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Compiled Verilog-A stays out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HBOPT_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
