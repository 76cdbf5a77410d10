"""Puts other limits in place of this back end's."""

from jspn.planner import sizes


def limit_resident_bytes(monkeypatch, count):
    monkeypatch.setattr(sizes, "CPU", sizes.CPU._replace(resident_bytes=count))
