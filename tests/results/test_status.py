from rbdo_jax.results.status import Code


def test_every_status_has_a_message():
    assert [code for code in Code if code >= 0 and not (isinstance(code.message, str) and code.message)] == []
