"""Spares each of the suite's several hundred forms the work that all compilations repeat."""

import functools
import hashlib
import importlib.metadata
import os
import shlex
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import basix.ufl
import dolfinx.jit
import ufl
from ffcx.codegeneration import jit

# What every module that CFFI writes begins with. It takes longer to parse than most forms do.
_HEADER = "#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n"
_COMPILER = shlex.split(sysconfig.get_config_var("CC") or "")
# The flags of tests/config, and those for forms whose kernels take long.
_LIGHT, _HEAVY = ["-O1", "-g0"], ["-O3", "-g0"]


def cache_entry_points():
    """Stop setuptools from reading every installed package's metadata for each form."""
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)


def share_loaded_forms():
    """Load each compiled form once. FFCx lists its whole cache folder for each use of a form."""
    load, loaded = jit.get_cached_module, {}

    def load_once(module_name, object_names, cache_dir, timeout):
        key = module_name, str(cache_dir)
        if loaded.get(key, (None,))[0] is None:
            _wait_for_compiler(Path(cache_dir, module_name + ".c"))
            loaded[key] = load(module_name, object_names, cache_dir, timeout)
        return loaded[key]

    jit.get_cached_module = load_once


def _wait_for_compiler(source):
    """Wait briefly if another process is compiling this file. FFCx would sleep whole seconds."""
    for _ in range(100):
        if not source.exists() or source.with_suffix(".c.cached").exists():
            return
        time.sleep(0.01)


def share_elements():
    """Make each element and UFL cell once. DOLFINx asks for new ones for each mesh and space."""
    make_element, make_cell = basix.ufl.element, functools.cache(ufl.Cell)
    cached_element = functools.cache(make_element)

    def element(*args, **options):
        hashable = not any(isinstance(x, list) for x in (*args, *options.values()))
        return (cached_element if hashable else make_element)(*args, **options)

    basix.ufl.element = element
    basix.ufl._ElementBase.cell = property(lambda element: make_cell(element._cellname))


def tune_compiler():
    """Choose GCC's flags for the least time in all, unless the user has flags or a compiler set."""
    chosen = {"CC", "CFLAGS", "CPPFLAGS", "LDFLAGS"} & os.environ.keys()
    # The workers of pytest-xdist inherit what this function has set.
    if chosen and "PYTEST_GMSFEM_FLAGS" not in os.environ:
        return
    if _COMPILER[:1] != ["gcc"] or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return
    os.environ["PYTEST_GMSFEM_FLAGS"] = "1"
    os.environ["CPPFLAGS"] = _preprocessor_flags(*_LIGHT)
    # Much of the linker's time goes to reading the C library, which Python has loaded anyway.
    if sys.platform == "linux":
        os.environ["LDFLAGS"] = "-nostdlib"
    compile_form = dolfinx.jit.ffcx_jit

    def compile_by_kind(comm, form, form_compiler_options=None, jit_options=None):
        options = dolfinx.jit.get_options(jit_options)
        flags = options["cffi_extra_compile_args"]
        if isinstance(form, ufl.Form):
            # The form keeps it. Otherwise the other ranks would compute it only after rank 0.
            form.signature()
            if flags == _LIGHT and _is_heavy(form):
                flags = options["cffi_extra_compile_args"] = _HEAVY
        # GCC can crash on a header that was precompiled with other flags.
        os.environ["CPPFLAGS"] = _preprocessor_flags(*flags) if flags in (_LIGHT, _HEAVY) else ""
        try:
            return compile_form(comm, form, form_compiler_options, options)
        finally:
            os.environ["CPPFLAGS"] = _preprocessor_flags(*_LIGHT)

    dolfinx.jit.ffcx_jit = compile_by_kind


def _is_heavy(form):
    """Whether a form is bilinear, on quadrilaterals or hexahedra, and has no dS term.

    Such forms take most of the time of assembly, and with -O3 their kernels are up to 2.5 times as
    fast. On the others -O3 costs more than it gains.
    """
    on_simplices = form.ufl_domains()[0].ufl_cell().is_simplex
    fractured = form.integrals_by_type("interior_facet")
    return len(form.arguments()) == 2 and not on_simplices and not fractured


@functools.cache
def _preprocessor_flags(*form_flags):
    """The flags that include a Python.h, precompiled for forms with these flags of their own."""
    flags = [*shlex.split(sysconfig.get_config_var("CFLAGS")), "-fPIC", "-std=c17", *form_flags]
    include = sysconfig.get_path("include")
    key = hashlib.sha1(repr((sys.version, include, flags, _HEADER)).encode()).hexdigest()
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    header = cache / "fenics" / f"python_{key}.h"
    compiled = header.with_suffix(".h.gch")
    if not compiled.exists():
        # Several processes may be here at once, so each file appears by a rename.
        header.parent.mkdir(parents=True, exist_ok=True)
        draft = header.with_suffix(f".{os.getpid()}")
        draft.write_text(_HEADER)
        draft.replace(header)
        command = [*_COMPILER, *flags, "-I", include, "-x", "c-header", header, "-o", draft]
        if subprocess.run(command, capture_output=True).returncode != 0:
            return ""
        draft.replace(compiled)
    return shlex.join(["-pipe", "-include", str(header)])
