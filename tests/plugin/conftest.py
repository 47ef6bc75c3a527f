import pytest


@pytest.fixture
def scenario(pytester):
    """Run one test file, and give pytest's result."""

    def run(text, *arguments):
        (pytester.path / "test_a.ftsh").write_bytes(text if isinstance(text, bytes) else text.encode())
        return pytester.runpytest(*arguments)

    return run
