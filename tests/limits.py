"""Puts other limits in place of this back end's."""

from types import SimpleNamespace

from jspn.planner import sizes
from jspn.planner.sizes import limits_of

CPU = SimpleNamespace(platform="cpu")


def accelerator(platform, memory):
    return SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": memory})


def plan_as_for(monkeypatch, device):
    monkeypatch.setattr(sizes, "limits_of", lambda _: limits_of(device))


def limit_resident_bytes(monkeypatch, count):
    monkeypatch.setattr(sizes, "limits_of", lambda device: limits_of(device)._replace(resident_bytes=count))
