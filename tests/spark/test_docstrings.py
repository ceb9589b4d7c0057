import doctest

import pytest

import switchingflow

PUBLIC = {name: getattr(switchingflow, name) for name in switchingflow.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(spark, name, tmp_path):
    # The JVM's working folder cannot change, so the examples' paths are made absolute.
    text = PUBLIC[name].__doc__
    for path in ("cases.csv", "saved", "found"):
        text = text.replace(f'"{path}"', f'"{tmp_path / path}"').replace(f"put {path} ", f"put {tmp_path / path} ")
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, dict(PUBLIC), name, None, 0))
    assert tried and not failed
