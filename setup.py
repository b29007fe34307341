"""Builds the kernels. Everything else is declared in pyproject.toml."""

import os
from glob import glob

from setuptools import Extension, setup

# The kernels call nothing of Python's, so one wheel can serve every version. That is not the default, because
# in a clone, kernels that an earlier build made for one version would be loaded in their place.
for_every_python = bool(os.environ.get("DISTNULL_ABI3"))

kernels = Extension(
    "distnull.kernels._compiled",
    sources=sorted(glob("distnull/kernels/*.c")),
    depends=sorted(glob("distnull/kernels/*.h")),
    extra_compile_args=["-O2", "-g0", "-std=gnu11", "-ffp-contract=fast", "-pthread"],
    extra_link_args=["-pthread", "-lm"],
    py_limited_api=for_every_python,
)

setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp310"}} if for_every_python else {})
