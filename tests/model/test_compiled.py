from jspn.model import compiled


def test_an_option_that_xla_has_dropped_leaves_the_others(monkeypatch):
    monkeypatch.setitem(compiled.QUICK_OPTIONS, "xla_cpu_no_such_option", False)
    known = compiled.known_quick_options()
    assert "xla_cpu_no_such_option" not in known and known["xla_backend_optimization_level"] == 0
