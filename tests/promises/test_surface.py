from tests.promises.surface import recorded, surface


def spelled_out(now):
    """`Results` passed *args and **options on to `Model`, so it must take all of those."""
    return {
        f"Results.{method}({rest})"
        for method in ("predict", "difference")
        for rest in ("*args", "**options")
        if all(
            line.replace("Model.", "Results.", 1) in now
            for line in now
            if line.startswith(f"Model.{method}(")
        )
    }


def made_optional(now):
    """A call that gives an argument still works once that argument has a default."""
    required = {line: line.partition("=")[0].rstrip() for line in now if "=" in line}
    return {start + ")" * ("(" in start) for start in required.values()}


def test_all_that_was_public_still_is():
    now = surface()
    assert sorted(recorded() - now - spelled_out(now) - made_optional(now)) == []


def test_all_that_is_public_is_on_record():
    """Whatever is added must be kept for ever. To mean that, run tests.promises.surface."""
    assert sorted(surface() - recorded()) == []
