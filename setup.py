"""Builds the kernels. Everything else is declared in pyproject.toml."""

from setuptools import Extension, setup

kernels = Extension(
    "distnull.kernels._compiled",
    sources=["distnull/kernels/panel.c", "distnull/kernels/cholesky.c"],
    depends=["distnull/kernels/panel_types.h", "distnull/kernels/panel_body.h"],
    extra_compile_args=["-O2", "-g0", "-std=gnu11", "-ffp-contract=fast"],
)

setup(ext_modules=[kernels])
