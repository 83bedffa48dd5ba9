"""Spares each of the suite's several hundred forms the work that all compilations repeat."""

import ctypes
import functools
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import basix.ufl
import cffi
import dolfinx.jit
import ffcx.compiler
import ffcx.naming
import numpy as np
import ufl
import ufl.algorithms.analysis
from ffcx.codegeneration import get_include_path, jit


def share():
    """Call this once in a process, before it makes meshes or forms."""
    _share_elements()
    _share_terminals()
    _share_one_interface()


def _share_elements():
    """Make each element and UFL cell once. DOLFINx asks for new ones for each mesh and space."""
    make_element, make_cell = basix.ufl.element, functools.cache(ufl.Cell)
    cached_element = functools.cache(make_element)

    def element(*args, **options):
        hashable = not any(isinstance(x, list) for x in (*args, *options.values()))
        return (cached_element if hashable else make_element)(*args, **options)

    basix.ufl.element = element
    basix.ufl._ElementBase.cell = property(lambda element: make_cell(element._cellname))


def _share_terminals():
    """A form knows its coefficients and constants. DOLFINx searches it again for each submesh."""
    coefficients = ufl.algorithms.extract_coefficients
    constants = ufl.algorithms.analysis.extract_constants

    def extract_coefficients(form):
        return list(form.coefficients()) if isinstance(form, ufl.Form) else coefficients(form)

    def extract_constants(form):
        # A new form asks here for its own.
        return list(form.constants()) if hasattr(form, "_constants") else constants(form)

    ufl.algorithms.extract_coefficients = extract_coefficients
    ufl.algorithms.analysis.extract_constants = extract_constants


def _share_one_interface():
    """Compile FFCx's code for a form as a plain library, and load it once in each process.

    FFCx wraps each form in a Python extension of its own, which takes longer to build than most
    forms do. Forms with JIT options, and launched demos and benchmarks, still go that way.
    """
    if sys.platform != "linux" or not shutil.which("gcc"):
        return
    as_extension, on_all_ranks = jit.compile_forms, dolfinx.jit.ffcx_jit
    defaults, loaded = dolfinx.jit.get_options(), {}

    def compile_forms(forms, options, **jit_options):
        real = np.dtype(options["scalar_type"]) == np.float64
        if jit_options != defaults or not real or options["part"] != "full":
            return as_extension(forms, options, **jit_options)
        (form,) = forms
        name = "plain_" + ffcx.naming.compute_signature(forms, str(sorted(options.items())))
        if name not in loaded:
            path = defaults["cache_dir"] / f"{name}.so"
            if not path.exists():
                _build_library(form, options, path)
            loaded[name] = _load_form(form, path)
        return [loaded[name]], SimpleNamespace(ffi=_interface()), (None, None)

    def ffcx_jit(comm, form, *args, **options):
        # A form keeps its signature. The other ranks would compute it only after rank 0.
        if isinstance(form, ufl.Form):
            form.signature()
        return on_all_ranks(comm, form, *args, **options)

    jit.compile_forms, dolfinx.jit.ffcx_jit = compile_forms, ffcx_jit


@functools.cache
def _interface():
    """The C declarations of a compiled form."""
    ffi = cffi.FFI()
    ffi.cdef(jit.UFC_HEADER_DECL.format("float64") + jit.UFC_INTEGRAL_DECL + jit.UFC_FORM_DECL)
    return ffi


def _optimization(form):
    """GCC's level that gives the least time for compiling and assembling together.

    Bilinear forms on quadrilaterals and hexahedra take most of the time of assembly, and with -O3
    their kernels are up to 2.5 times as fast as with -O1. Most other kernels run only briefly.
    """
    if len(form.arguments()) < 2 or form.integrals_by_type("interior_facet"):
        return "-Og"
    return "-O1" if form.ufl_domains()[0].ufl_cell().is_simplex else "-O3"


def _build_library(form, options, path):
    (_, source), _ = ffcx.compiler.compile_ufl_objects([form], options=options, namespace=path.stem)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Several processes may be here at once, so the file appears by a rename.
    draft = path.with_suffix(f".{os.getpid()}")
    flags = ["-std=c17", _optimization(form), "-fPIC", "-shared", "-pipe"]
    # Reading the C library, which Python has loaded anyway, would double the linker's time.
    libraries = ["-nostdlib", "-lm"]
    command = ["gcc", *flags, "-I", get_include_path(), "-x", "c", "-", "-o", draft, *libraries]
    subprocess.run(command, input=source, text=True, check=True)
    draft.replace(path)


def _load_form(form, path):
    symbol = ctypes.c_char.in_dll(ctypes.CDLL(path), ffcx.naming.form_name(form, 0, path.stem))
    return _interface().cast("ufcx_form *", ctypes.addressof(symbol))[0]
