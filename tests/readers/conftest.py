import pytest

from ssepld import read_model


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Save some text or bytes as a file, and read the model in it."""
    folder = tmp_path_factory.mktemp("files")

    def saved_and_read(content, *arguments, extension="csv", **keywords):
        path = folder / f"model.{extension}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            return read_model(path, *arguments, **keywords)
        finally:
            path.unlink()

    return saved_and_read
