from tests.promises.surface import recorded, surface


def test_all_that_was_public_still_is():
    assert sorted(recorded() - surface()) == []


def test_all_that_is_public_is_on_record():
    """Whatever is added must be kept for ever. To mean that, run tests.promises.surface."""
    assert sorted(surface() - recorded()) == []
