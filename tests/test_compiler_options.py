from tests import compiler_options


def test_an_option_that_xla_has_dropped_leaves_the_others(monkeypatch):
    monkeypatch.setitem(compiler_options.QUICK_OPTIONS, "xla_cpu_no_such_option", False)
    known = compiler_options.known_quick_options()
    assert "xla_cpu_no_such_option" not in known and known["xla_backend_optimization_level"] == 0
