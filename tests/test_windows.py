"""Memory is measured without the files, modules and calls that only Unix has."""

import os
import runpy
import sys
from types import SimpleNamespace

import psutil

from benchmarks import harness
from lsrem_jax.common import memory


def test_the_available_memory_is_what_the_system_reports(tmp_path, monkeypatch):
    monkeypatch.delenv("LSREM_MEMORY_GB", raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=50e9))
    assert memory.available_memory() == 50e9


def test_the_device_benchmark_finds_the_peak_memory(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    for name in ("harness", "programs", "samples", "device"):
        runpy.run_path(harness.__file__.replace("harness.py", f"{name}.py"))
    monkeypatch.setattr(harness, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(harness, "_system_entry", lambda *_: None)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=3e9))
    assert harness.peak_memory()["peak_gb"] == 3
